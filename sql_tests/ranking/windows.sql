CREATE TABLE a AS SELECT value AS id, value % 3 AS quota FROM range(30000);
CREATE TABLE b AS SELECT value AS id, value * 7 % 30011 AS score FROM range(30000);

-- A bound on a rank is seen through arithmetic.
EXPLAIN SELECT * FROM (SELECT a.id, b.score, row_number() OVER (PARTITION BY a.id ORDER BY b.score) - 1 AS n FROM a, b) WHERE n < 3;
SELECT count(*), max(n) FROM (SELECT row_number() OVER (PARTITION BY a.id ORDER BY b.score) - 1 AS n FROM a, b) WHERE n < 3;
SELECT count(*), max(n) FROM (SELECT a.quota, row_number() OVER (PARTITION BY a.id ORDER BY b.score) - 1 AS n FROM a, b) WHERE n < quota;

-- The start of an array needs only the first rows, also beside another aggregate.
SELECT best, second, count(*), sum(size) FROM (
  SELECT (array_agg(b.id ORDER BY b.score DESC))[1:2] AS best, (array_agg(b.id ORDER BY b.id))[2] AS second, count(*) AS size
  FROM a JOIN b ON b.id >= a.id % 2 GROUP BY a.id) GROUP BY 1, 2 ORDER BY 2;

-- An aggregate over a whole partition is a GROUP BY that is joined back.
SELECT round(sum(CAST(quota AS DOUBLE) / matches), 3) FROM (
  SELECT a.quota, count(*) OVER (PARTITION BY a.id) AS matches FROM a JOIN b ON b.id <= a.id);
SELECT count(*) FROM (
  SELECT count(*) OVER (PARTITION BY a.id) AS matches, row_number() OVER (PARTITION BY a.id ORDER BY b.score) AS n
  FROM a JOIN b ON b.id <= a.id) WHERE n <= matches / 10000;

-- An ASOF JOIN is the first row under a comparison, also within a tolerance.
SELECT count(*), count(b.id), sum(a.id * 2 - b.score) FROM a ASOF LEFT JOIN b ON a.id * 2 >= b.score AND a.id * 2 - b.score < 100;

-- Of several bounds on one rank, the least counts.
SELECT count(*) FROM (
  SELECT row_number() OVER (PARTITION BY a.id ORDER BY b.score) AS n FROM a, b QUALIFY n <= 2) WHERE n <= 20000 AND n < 25000;
