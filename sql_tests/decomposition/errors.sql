-- A rewrite raises no error that the query as written would not raise, and still raises those that it would.
CREATE TABLE a (i INT, d INT) AS VALUES (1, 0), (5, 2), (9, 5);
CREATE TABLE b (j INT) AS VALUES (1), (2), (4), (8);
-- It excludes every pair with a.i = 1, which is the row whose d is zero.
CREATE TABLE n (i INT, j INT) AS VALUES (1, 1), (1, 2), (1, 4), (1, 8), (5, 1);
CREATE VIEW pairs AS SELECT * FROM a, b WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.i = a.i AND n.j = b.j);

-- A group key across tables keeps the guards of its CASE or COALESCE.
SELECT CASE WHEN a.d <> 0 THEN 10 / a.d ELSE b.j END AS k, count(*) FROM a, b GROUP BY 1;
SELECT coalesce(b.j, 10 / a.d) AS k, count(*) FROM a, b GROUP BY 1;
SELECT CASE WHEN b.j = 1 THEN 10 / a.d END AS k, count(*) FROM a, b GROUP BY 1;

-- The key of the first few groups fails only on a row that is in no group.
SELECT 10 / d AS k, string_agg(CAST(j AS TEXT), '-' ORDER BY j) AS js FROM pairs GROUP BY 1 ORDER BY 1 LIMIT 1;
SELECT 10 / (d - 2) AS k, string_agg(CAST(j AS TEXT), '-' ORDER BY j) AS js FROM pairs GROUP BY 1 ORDER BY 1 LIMIT 1;

-- A scalar subquery finds several rows only for a row that is not in the join: in an aggregate, a key and an order.
SELECT sum((SELECT n.j FROM n WHERE n.i = p.i)) AS total FROM pairs p;
SELECT count(*) FROM (SELECT 1 FROM pairs p GROUP BY (SELECT n.j FROM n WHERE n.i = p.i));
SELECT i, j FROM pairs p ORDER BY (SELECT n.j FROM n WHERE n.i = p.i), j LIMIT 2;
SELECT sum((SELECT n.j FROM n WHERE n.i = a.i)) AS total FROM a, b;

-- The FILTER of a count that is compared with zero sees only the rows that match.
SELECT i FROM a WHERE (SELECT count(*) FILTER (WHERE 10 / m.d > 2) FROM a m WHERE m.i = a.i + 4) = 0;
SELECT a.i FROM a LEFT JOIN a m ON m.i = a.i + 4 GROUP BY a.i HAVING count(m.i) FILTER (WHERE 10 / m.d > 2) = 0;
SELECT a.i FROM a LEFT JOIN n ON a.i = n.i GROUP BY a.i
HAVING count(n.j) FILTER (WHERE EXISTS (SELECT 1 FROM b WHERE b.j = a.i)) = 0;

-- Only the whole of a SUM must fit its type. Each part of these is past the range of BIGINT.
CREATE TABLE big (x BIGINT) AS VALUES (6000000000000000000), (-6000000000000000000);
SELECT sum(x) AS total, arrow_typeof(sum(x)) AS type FROM big, b WHERE x > 0 OR x < j;
SELECT sum(x) AS total FROM (SELECT x FROM big, b EXCEPT ALL SELECT x FROM big);
SELECT x < 0 AS is_negative, sum(x) AS total FROM big, b WHERE x > 0 OR x < j GROUP BY 1;
SET nonesuch.shard_rows = 1;
SELECT sum(x) AS total FROM big, b;
SELECT sum(x) AS total FROM big, b WHERE x > 0;
