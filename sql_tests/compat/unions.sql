-- A sort of a union whose sides repeat a column, or have a constant in its place.
CREATE TABLE a AS SELECT i, i % 3 AS k, i * 7 % 5 AS w FROM range(6) t(i);
SELECT * FROM (SELECT k AS a, w AS b, k AS c, abs(w - i) AS d, w AS e FROM a UNION ALL SELECT k, i, k, abs(i - w), i FROM a WHERE w > 2)
QUALIFY row_number() OVER (PARTITION BY c ORDER BY d, e) = 1;
SELECT * FROM (SELECT w AS b, w AS d FROM a UNION ALL SELECT NULL, NULL FROM a WHERE w > 2) QUALIFY row_number() OVER (ORDER BY d) = 1;
SELECT * FROM (SELECT w AS b, w AS d, i FROM a UNION ALL SELECT NULL, NULL, i FROM a WHERE w > 2) ORDER BY d DESC NULLS FIRST, i LIMIT 3;
