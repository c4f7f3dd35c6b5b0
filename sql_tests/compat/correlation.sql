-- A correlation of large and nearly equal numbers keeps its digits in groups too.
CREATE TABLE t (k INT, x DOUBLE, y DOUBLE) AS VALUES (1, 1, 1), (1, 2, 3), (1, 3, 2), (2, 1, 5), (2, 2, 4), (3, 1, 1);
SELECT k, round(corr(x + 1700000000, y + 1700000000), 4) AS r FROM t GROUP BY k ORDER BY k;
