-- A CTE that holds a volatile expression is evaluated once, however often it is read.
WITH s AS (SELECT x FROM range(1000) t(x) WHERE random() < 0.5)
SELECT count(*) AS zero FROM (SELECT x FROM s EXCEPT SELECT x FROM s);
WITH s AS (SELECT x, random() AS r FROM range(100) t(x)) SELECT count(*) AS hundred FROM s a JOIN s b ON a.r = b.r;
WITH s AS (SELECT x, random() AS r FROM range(100) t(x)), top AS (SELECT max(r) AS r FROM s)
SELECT count(*) AS one FROM s WHERE r = (SELECT r FROM top) AND x IN (SELECT x FROM s WHERE r > 0.5);
WITH s AS (SELECT random() AS r) SELECT count(DISTINCT (SELECT r + 0 * x FROM s)) AS one FROM range(9) t(x);
WITH RECURSIVE s AS (SELECT random() AS r), rounds(n, r) AS (
  SELECT 1, r FROM s UNION ALL SELECT n + 1, s.r FROM rounds, s WHERE n < 5
) SELECT count(DISTINCT r) AS one FROM rounds;
PREPARE twice(BIGINT) AS WITH s AS (SELECT random() + $1 AS r) SELECT a.r = b.r AS same FROM s a, s b;
EXECUTE twice(1);

-- Derived tables, views, and CTEs that only look alike are drawn apart.
SELECT a.r <> b.r AS apart FROM (SELECT random() AS r) a, (SELECT random() AS r) b;
CREATE VIEW v AS WITH s AS (SELECT random() AS r) SELECT a.r, a.r = b.r AS same FROM s a, s b;
SELECT a.r <> b.r AS apart, a.same, b.same AS also FROM v a, v b;
SELECT a.r <> b.r AS apart FROM (WITH s AS (SELECT random() AS r) SELECT r FROM s) a, (WITH s AS (SELECT random() AS r) SELECT r FROM s) b;

-- One that is read once is not run to its end.
WITH RECURSIVE walk(r) AS (SELECT random() UNION ALL SELECT r + random() FROM walk) SELECT count(*) AS five FROM (SELECT r FROM walk LIMIT 5);
