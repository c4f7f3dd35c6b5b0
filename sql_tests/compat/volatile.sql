-- random() is drawn once for each row that SQL gives it. Every bound is eight standard deviations wide, or more.
SET nonesuch.engine = 'datafusion';
CREATE TABLE t AS SELECT value AS x, value % 2 AS side FROM range(10000);

-- It is not copied,
SELECT count(*) BETWEEN 1600 AND 2400 AS a_fifth FROM t WHERE random() BETWEEN 0.4 AND 0.6;
SELECT count(*) AS every FROM t WHERE CAST(floor(random() * 2) AS INT) IN (0, 1);
SELECT count(coalesce(nullif(floor(random() * 2), 1), 5)) AS every FROM t;
SELECT count(*) AS every FROM (SELECT floor(random() * 2) AS r FROM t) WHERE r = 0 OR r = 1;
SELECT count(*) BETWEEN 4500 AND 5500 AS half FROM (SELECT random() AS r, count(*) FROM t GROUP BY 1) WHERE r < 0.5;
SELECT count(*) AS two FROM (SELECT row_number() OVER (PARTITION BY random() < 0.5) AS n FROM t) WHERE n = 1;
SELECT avg(x) BETWEEN 480000 AND 520000 AS uniform FROM (SELECT x FROM range(1000000) t(x) ORDER BY random() LIMIT 20000);

-- nor shared,
SELECT count(*) BETWEEN 2100 AND 2900 AS a_quarter FROM (SELECT * FROM t WHERE random() < 0.5) WHERE random() < 0.5;
SELECT (SELECT random()) <> (SELECT random()) AS apart;

-- nor drawn for the rows below a group, a DISTINCT or a join.
SELECT DISTINCT n FROM (SELECT x % 100, count(*) AS n FROM t GROUP BY 1 HAVING random() < 0.5);
SELECT count(*) < 90 AS some FROM (SELECT DISTINCT x % 100 FROM t) WHERE random() < 0.5;
SELECT count(DISTINCT a.x) AS two FROM range(2) a(x) JOIN t ON side = a.x AND random() < 0.02;
SELECT count(DISTINCT t.x) AS two FROM range(5000) a(x) LEFT JOIN range(2) t(x) ON t.x = a.x % 2 AND random() < 0.02;
SELECT count(*) AS every FROM (SELECT DISTINCT a.x, random() FROM range(2) a(x) JOIN t ON side = a.x);
