-- A condition that reads no column stays above totals, and out of a block's inputs.
CREATE TABLE t (x INT) AS VALUES (1), (2), (3);
CREATE TABLE nothing (x INT);

SELECT count(*) FROM t HAVING EXISTS (SELECT 1 FROM nothing);
SELECT x, count(*) FROM t GROUP BY ROLLUP (x) HAVING (SELECT count(*) FROM nothing) > 0;
SELECT * FROM (SELECT 't' AS what, count(*) AS n FROM t UNION ALL SELECT 'nothing', count(*) FROM nothing) WHERE what = 't';
SELECT * FROM (SELECT * FROM (SELECT count(*) AS n FROM t) WHERE n >= 0) WHERE (SELECT max(x) FROM t) = 0;

SET nonesuch.engine = 'linear';
SELECT count(*) FROM t a, t b HAVING (SELECT max(x) FROM t) = 0;
SELECT count(*) AS zero FROM (
  SELECT x FROM range(1000) a(x), range(50) c(y) WHERE NOT EXISTS (SELECT 1 FROM range(1000) b(x) WHERE b.x = a.x)
) WHERE random() < 0.5;
SELECT DISTINCT n FROM (SELECT x, count(*) AS n FROM range(1000) a(x), range(100) b(y) GROUP BY x HAVING random() < 0.5);
