-- NaN is above every number wherever it comes in its group, and an infinity stays one.
CREATE TABLE t AS SELECT column1 AS k, column2::DOUBLE AS x
FROM (VALUES (1, '1'), (1, 'NaN'), (1, '5'), (2, 'inf'), (3, '-inf'), (4, 'NaN'), (5, NULL));
SELECT k, min(x) AS least, max(x) AS greatest, min(x::REAL) AS narrow FROM t GROUP BY k ORDER BY k;

-- Whatever its sign.
SELECT min(-x) AS least, max(-x) AS greatest FROM t WHERE k = 1;
SELECT DISTINCT min(-x) OVER () AS least, max(-x) OVER () AS greatest FROM t WHERE k = 1;

-- Lists of lists have the order that they are sorted in.
CREATE TABLE nested (k INT, x INT[][]) AS VALUES (1, [[2]]), (1, [[1], [9]]), (1, NULL), (2, NULL);
SELECT k, min(x) AS least, max(x) AS greatest FROM nested GROUP BY k ORDER BY k;
SELECT min(x) AS least, max(DISTINCT x) AS greatest FROM nested;
SELECT min(x) OVER () FROM nested;

-- NaN keeps its place where the groups of shards are merged.
SET nonesuch.shard_rows = 4;
SELECT k, min(x + value) AS least, max(x + value) AS greatest FROM t, range(9) GROUP BY k ORDER BY k;

-- A NULL inside a struct is above every value.
SELECT max(s) AS greatest, min(s) AS least FROM (SELECT {'p': i} AS s FROM (VALUES (1), (NULL), (5)) v(i)), range(3);
