-- Of a key that is sorted by twice, the first counts.
CREATE TABLE t (k INT, x INT) AS VALUES (1, 10), (1, 20), (2, 30);
SELECT DISTINCT ON (k) k, x FROM t ORDER BY k, k NULLS FIRST, x DESC;
SELECT k, first_value(x ORDER BY x DESC, x) AS first, array_agg(x ORDER BY x DESC, x) AS list FROM t GROUP BY k ORDER BY k;
