CREATE TABLE t (i INT, v INT) AS VALUES (1, 1), (2, 10), (3, 100), (4, NULL), (5, 10000);

-- A window below a LIMIT reads as far ahead as it needs.
SELECT i, sum(s) OVER (ORDER BY i ROWS BETWEEN CURRENT ROW AND 1 FOLLOWING) AS twice
FROM (SELECT i, sum(v) OVER (ORDER BY i ROWS BETWEEN CURRENT ROW AND 1 FOLLOWING) AS s FROM t) ORDER BY i LIMIT 2;
SELECT i, lead(v) IGNORE NULLS OVER (ORDER BY i ROWS CURRENT ROW) AS next FROM t ORDER BY i LIMIT 1 OFFSET 2;

-- DISTINCT, a window and a LIMIT go together.
SELECT count(*) FROM (SELECT DISTINCT i, count(*) OVER (PARTITION BY i) AS n FROM t LIMIT 3) WHERE n = 1;

-- An aggregation keeps only its first groups just where nothing else can see the others.
SELECT -i AS i FROM (SELECT DISTINCT i FROM t) ORDER BY 1 LIMIT 1;
SELECT i, count(*) OVER () AS groups FROM (SELECT DISTINCT i FROM t) ORDER BY 1 LIMIT 1;

-- A LIMIT ends a recursion before the rows are sorted.
WITH RECURSIVE r(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM r) SELECT * FROM (SELECT * FROM r LIMIT 3) ORDER BY x DESC;

-- The largest LIMIT can have an OFFSET.
SELECT count(*) FROM (SELECT i FROM t UNION ALL SELECT i FROM t LIMIT 9223372036854775807 OFFSET 1);

-- An OFFSET keeps the sort below it, though nothing else reads the key.
SELECT sum(i) AS last_two FROM (SELECT i FROM t ORDER BY v DESC OFFSET 3);
SELECT sum(i) AS last_two FROM (SELECT * FROM t ORDER BY 7 - i OFFSET 3);

-- A sort stays above an OFFSET, which skips rows in its own order. So does the sort of an aggregate or a window.
SELECT i FROM (SELECT i FROM t ORDER BY i OFFSET 2) ORDER BY i DESC;
SELECT i FROM (SELECT * FROM t ORDER BY i LIMIT 2 OFFSET 1) ORDER BY i, v DESC;
SELECT array_agg(i ORDER BY i DESC) AS last_three FROM (SELECT i FROM t ORDER BY abs(v) OFFSET 2);
SELECT i, rank() OVER (ORDER BY i DESC) AS place FROM (SELECT i FROM t ORDER BY v OFFSET 2) ORDER BY i;
SELECT i, count(*) OVER (PARTITION BY odd ORDER BY i DESC ROWS 1 PRECEDING) AS n
FROM (SELECT i % 2 AS odd, i FROM t ORDER BY 1, 2 OFFSET 1) ORDER BY i;

-- A sort's LIMIT stays above a window that counts all the rows. Only a plan for several threads would move it.
SET datafusion.execution.target_partitions = 2;
SELECT i, count(*) OVER () AS n FROM (SELECT DISTINCT i FROM (SELECT i FROM t ORDER BY i LIMIT 3)) ORDER BY i LIMIT 1;
