-- Shards whose answers overlap are merged to just the rows of the whole.
CREATE TABLE a AS SELECT value AS i, 0.1::DOUBLE AS x, (value * value % 7)::DOUBLE AS y,
  CASE WHEN value % 2 = 0 THEN 0.0::DOUBLE ELSE -(0.0::DOUBLE) END AS z FROM range(12);
CREATE TABLE b AS SELECT value AS j FROM range(3);
SET nonesuch.shard_rows = 8;

SELECT count(*) AS n, sum(i * j) AS total, avg(i::DECIMAL(4, 1)) AS mean, max(y + j) AS most FROM a, b WHERE i <> j;
SELECT count(*) AS n, sum(i) AS total FROM a, b WHERE i = j + 100 OR j > 50;
SELECT avg(arrow_cast(i * 1e-7, 'Decimal32(9, 7)')) AS mean FROM a, b WHERE i <> j;

-- A constant has no spread, and an infinity stays one.
SELECT regr_slope(y, x) AS slope, corr(y, x) AS r, regr_avgx(y, CASE WHEN i = 3 THEN 'inf'::DOUBLE ELSE y END) AS mean FROM a, b;

-- The two zeros are tied, and a sum that is sorted by is exact.
SELECT count(*) AS n FROM (SELECT rank() OVER (ORDER BY z) AS r FROM a, b) WHERE r <= 1;
SELECT i, j FROM a, b ORDER BY z, i - j, i LIMIT 2;

-- A few rows in no order are merged too.
CREATE TABLE t (a INT, c INT) AS VALUES (1, 2), (2, 3), (3, 3), (3, 4);
SET nonesuch.shard_rows = 2;
SELECT a FROM t x WHERE NOT EXISTS (
  SELECT 1 FROM t y LEFT JOIN t z ON y.c = z.c WHERE z.c IS NULL AND z.a = x.c LIMIT 1 OFFSET 2);
SELECT a, c FROM t x WHERE NOT EXISTS (SELECT 1 FROM t y, t z WHERE y.c = z.c AND z.a = x.c LIMIT 1 OFFSET 2);
