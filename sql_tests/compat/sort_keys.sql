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
