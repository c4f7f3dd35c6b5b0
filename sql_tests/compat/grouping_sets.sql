-- A key that a filter has made constant is still NULL in the totals, and is sorted by.
CREATE TABLE t (x INT, z INT) AS VALUES (1, 1), (2, 1), (1, 2);
SELECT x, z, count(*) FROM t WHERE z = 1 GROUP BY x, ROLLUP (z) ORDER BY x, z NULLS FIRST;
SELECT x, z, count(*) FROM t WHERE z = 1 GROUP BY x, ROLLUP (z) ORDER BY x, z NULLS LAST;
