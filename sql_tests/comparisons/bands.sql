CREATE TABLE a AS SELECT value AS id, value * 3 AS x FROM range(20000);
CREATE TABLE b AS SELECT value AS id, value * 7 AS x FROM range(20000);

-- A difference across tables is solved for one of them.
EXPLAIN SELECT count(*) FROM a, b WHERE abs(a.x - b.x) <= 2;
SELECT count(*) FROM a, b WHERE abs(a.x - b.x) <= 2;
SELECT count(*) FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.x > a.x AND b.x - a.x <= 2);
SELECT count(*), count(b.id) FROM a LEFT JOIN b ON b.x - a.x = 1;
SELECT count(*) FROM (SELECT b.x - a.x AS gap FROM a, b) WHERE gap / 10 = 0;

-- The bound may lie outside the type, where the difference does not.
CREATE TABLE ends(x BIGINT) AS VALUES (9223372036854775807), (9223372036854775805), (NULL);
SELECT (SELECT count(*) FROM ends b WHERE b.x - a.x <= 5) AS all_pass, (SELECT count(*) FROM ends b WHERE b.x - a.x > 5) AS none_pass
FROM ends a ORDER BY a.x;

-- In floats 0.4 - 0.1 is more than 0.3, though 0.1 + 0.3 is 0.4. In decimals it is not.
CREATE TABLE numbers(f DOUBLE, d DECIMAL(5, 2)) AS VALUES (0.1, 0.1), (0.4, 0.4);
SELECT a.f FROM numbers a WHERE EXISTS (SELECT 1 FROM numbers b WHERE b.f - a.f > 0.3);
SELECT a.d FROM numbers a WHERE EXISTS (SELECT 1 FROM numbers b WHERE b.d - a.d > 0.3);

-- NaN is above every number, whichever side of the difference it is on.
CREATE TABLE odd(f DOUBLE) AS VALUES (CAST('NaN' AS DOUBLE)), (1), (2);
SELECT a.f, (SELECT count(*) FROM odd b WHERE a.f - b.f <= 0) AS at_most, (SELECT count(*) FROM odd b WHERE abs(a.f - b.f) > 0) AS apart
FROM odd a ORDER BY 1;

-- Times, as an interval, in seconds, and by the boundaries between them.
CREATE TABLE times AS SELECT TIMESTAMP '2024-01-31 23:00:00' + value * INTERVAL '25 minutes' AS t FROM range(10000);
SELECT count(*) FROM times a, times b WHERE b.t > a.t AND b.t - a.t <= INTERVAL '50 minutes';
SELECT count(*) FROM times a, times b WHERE abs(extract(epoch FROM b.t - a.t)) / 60 < 50;
SELECT count(*) FROM times a, times b WHERE date_diff('hour', a.t, b.t) = 1;

-- A prefix is a range. LIKE is tested only where the prefix has a wildcard of its own.
CREATE TABLE paths(path TEXT) AS VALUES ('/my_team/a'), ('/my-team/b'), ('/org/c'), ('/org'), ('/orgé'), (''), (NULL);
CREATE TABLE prefixes(prefix TEXT) AS VALUES ('/my_team/'), ('/my\_team/'), ('/org'), ('%/c'), (''), (NULL);
SELECT prefix, count(*) FROM prefixes JOIN paths ON path LIKE prefix || '%' GROUP BY 1 ORDER BY 1;
SELECT prefix, count(*) FROM prefixes JOIN paths ON starts_with(path, prefix) GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.x > 0 AND CAST(a.x AS TEXT) LIKE CAST(b.x AS TEXT) || '%');
