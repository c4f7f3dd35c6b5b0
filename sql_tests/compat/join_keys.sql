-- A key that reads two tables holds, in whatever order the tables are joined.
SET nonesuch.engine = 'datafusion';
CREATE TABLE t (k INT, x INT) AS VALUES (1, 0), (2, 1), (3, 5);
SELECT a.k, b.k AS b FROM t a CROSS JOIN t b JOIN t c ON a.k = c.k AND a.x + b.x = c.x ORDER BY 1;
