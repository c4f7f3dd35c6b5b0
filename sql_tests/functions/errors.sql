CREATE TABLE t (id BIGINT, name TEXT, born DATE, customer_id INT);

-- A name is suggested only if it is close.
SELECT yaer(born) FROM t;
SELECT moan_of(id) FROM t;
SELECT naem FROM t;
SELECT customer FROM t;
SELECT t.x FROM t;

-- Types and values are written as in SQL.
SELECT year(id) FROM t;
SELECT ntile(name) OVER () FROM t;
SELECT coalesce(born, true) FROM t;
SELECT [id] = name FROM t;
SELECT sum(sum(id + 1)) FROM t;
SELECT max(max(born + INTERVAL '1 month 2 days' > DATE '2024-01-01' OR name = 'x')) FROM t;
SELECT name, count(*) FROM t;
SELECT * FROM range(1, 'a');
SELECT count_if(id > 0, 2) FROM t;

-- The user's own text is not rewritten.
SELECT CAST('Int64' AS BIGINT);
SELECT "Utf8View" FROM t;
