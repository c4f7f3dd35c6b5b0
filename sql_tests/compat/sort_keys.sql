-- Anything that is ordered may be so by an operator on a function's value.
SET datafusion.execution.target_partitions = 2;
SET datafusion.execution.batch_size = 2;
CREATE TABLE t AS SELECT value AS a FROM range(1, 7);
SELECT a FROM t WHERE a <> 2 ORDER BY a + 1 > 4, sqrt(a) - ln(a + 1) DESC;
SELECT a FROM t WHERE a <> 2 ORDER BY CASE WHEN (SELECT avg(a) FROM t) > a THEN 1 ELSE 0 END, a LIMIT 2;
SELECT a, rank() OVER (PARTITION BY a + 1 > 4 ORDER BY abs(a) > 1) AS place, count(*) OVER (ORDER BY abs(a) > 3) AS n
FROM t WHERE a <> 2 ORDER BY a;
SELECT a % 2 AS odd, string_agg(a::TEXT, ' ' ORDER BY abs(a) < 4, a) AS listed FROM t GROUP BY ROLLUP (a % 2) ORDER BY 1;
SELECT array_agg(DISTINCT abs(a) > 3 ORDER BY abs(a) > 3 DESC) AS both_ways FROM t;
SELECT count(*) AS six FROM (SELECT a FROM t WHERE a > 0 ORDER BY abs(a) > random() LIMIT 9);

-- So it may by a function of a difference, whose bounds DataFusion cannot work out.
SELECT a, row_number() OVER (PARTITION BY a % 2 ORDER BY abs(a - 4), sqrt(a + 1), ln(a * 2)) AS place FROM t ORDER BY a;

-- 0.0 and −0.0 are one key.
CREATE TABLE z AS SELECT column1 AS i, CAST(column2 AS DOUBLE) AS f FROM (VALUES (1, '0.0'), (2, '-0.0'), (3, '0.0'));
SELECT i, rank() OVER (ORDER BY f) AS place, count(*) OVER (PARTITION BY f) AS peers FROM z ORDER BY f, i;
SELECT count(DISTINCT f) AS n, array_agg(DISTINCT f ORDER BY f) AS listed, first_value(i ORDER BY f, i) AS first FROM z;

-- A NULL inside a struct or a list is above every value, in a top-k sort and in `first_value` too.
CREATE TABLE n AS SELECT i, {'p': i} AS s, [1, i] AS l FROM (VALUES (1), (5), (2), (NULL), (3)) v(i);
SELECT i FROM n ORDER BY s DESC LIMIT 2;
SELECT i FROM n ORDER BY l LIMIT 4 OFFSET 3;
SELECT first_value(i ORDER BY s DESC) AS last, first_value(i ORDER BY l) AS first FROM n;
