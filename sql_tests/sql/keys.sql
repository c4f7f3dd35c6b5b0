-- Keys of every ordinary type. Each query leaves 3 of 4 pairs: NULL matches nothing.
SET nonesuch.engine = 'linear';
CREATE TABLE t AS SELECT
  column1 AS id, column1 = 1 AS flag, CAST(column1 AS TINYINT) AS tiny, arrow_cast(column1, 'UInt64') AS unsigned,
  column1 * 4000000000000000000 AS sparse, CAST(column1 / 4.0 AS FLOAT) AS real, CAST(column1 AS DECIMAL(12, 3)) AS exact,
  repeat('long text ', column1) AS text, arrow_cast(repeat('x', column1), 'Dictionary(Int8, Utf8)') AS dictionary,
  arrow_cast(repeat('y', column1), 'Binary') AS bytes, CAST(column1 AS DATE) AS day,
  arrow_cast(column1, 'Timestamp(s, "+02:00")') AS moment, arrow_cast(column1, 'Time64(µs)') AS clock
FROM (VALUES (1), (NULL));

SELECT a.flag, b.tiny, count(*) FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t WHERE flag = a.flag AND id = b.tiny) GROUP BY 1, 2;
SELECT a.unsigned, b.sparse, count(*) FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t WHERE unsigned = a.unsigned AND sparse = b.sparse) GROUP BY 1, 2;
SELECT a.real, b.exact, count(*) FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t WHERE real = a.real AND id = b.exact) GROUP BY 1, 2;
SELECT a.text, b.dictionary, count(*) FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t WHERE text = a.text AND 'x' = b.dictionary) GROUP BY 1, 2;
SELECT a.bytes, b.day, count(*) FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t WHERE bytes = a.bytes AND day = b.day) GROUP BY 1, 2;
SELECT a.moment, b.clock, count(*) FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t WHERE moment = a.moment AND clock = b.clock) GROUP BY 1, 2;
SELECT max(a.flag), min(a.unsigned), max(a.real), min(a.exact), max(a.dictionary), min(a.day), max(a.moment), min(a.clock) FROM t a, t b;

-- = and IS NOT DISTINCT FROM each keep their meaning among DataFusion's joins.
CREATE TABLE pairs (a INT, b INT) AS VALUES (NULL, NULL), (NULL, 1), (1, NULL), (1, 1);
SET nonesuch.engine = 'datafusion';
SELECT count(*) AS eight FROM pairs x, pairs y, pairs z WHERE x.b = y.b AND x.a IS NOT DISTINCT FROM z.a;
SELECT count(*) AS eight FROM pairs x JOIN pairs y ON x.b = y.b JOIN pairs z ON x.a IS NOT DISTINCT FROM z.a;
SELECT count(*) AS eight FROM pairs x JOIN pairs z ON x.a IS NOT DISTINCT FROM z.a JOIN pairs y ON x.b = y.b;
SELECT count(*) AS two FROM pairs x JOIN pairs y ON x.a IS NOT DISTINCT FROM y.a WHERE x.b = y.b;
SELECT count(*) AS two FROM pairs x WHERE EXISTS (SELECT 1 FROM pairs y WHERE x.a IS NOT DISTINCT FROM y.a AND x.b IN (y.b));

-- A filter above a join stays on its own column, whatever else has that name.
CREATE TABLE trios (a INT, b BIGINT, w INT) AS VALUES (2, 1, 0), (4, 3, 0), (4, 3, 0), (NULL, 1, NULL);
SELECT count(z.b) AS three FROM trios x CROSS JOIN trios y RIGHT JOIN trios z ON y.b = z.a AND x.w > 0
WHERE x.a IS NOT DISTINCT FROM y.b AND z.w <= 0;
