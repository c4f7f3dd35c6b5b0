-- The forms of query that users of DuckDB and PostgreSQL type.
.format csv
CREATE TABLE t AS FROM (VALUES ('a', 1), ('a', 3), ('b', 3)) v(g, x);

-- FROM first, and TABLE.
FROM t WHERE x = 1;
FROM t SELECT g, sum(x) AS total WHERE x > 1 GROUP BY ALL ORDER BY ALL DESC;
WITH ones AS (FROM t WHERE x = 1) FROM ones WHERE g = 'a' UNION ALL FROM t WHERE g = 'b' ORDER BY ALL;
SELECT g FROM t WHERE x = (FROM t SELECT max(x)) AND NOT EXISTS (FROM t u WHERE u.g > t.g);
FROM t |> WHERE x = 1 |> SELECT g;
TABLE t ORDER BY x DESC, g FETCH FIRST 2 ROWS ONLY;

-- Trailing commas.
SELECT g, [x, 2,] AS pair, x IN (1, 2,) AS small, FROM t GROUP BY g, x, ORDER BY g, x, LIMIT 2;

-- Operators.
SELECT 7 // 2 AS a, -7 // 2 AS b, 7.5 // 2 AS c, 2 * 3 ** 2 AS d, -2 ** 2 AS e, 2 ** -1 AS f, 2 * 1_000 AS g;
SELECT nullif(x, 1) ISNULL AS a, x NOTNULL AS b, x NOT IN [1, 2] AS c, g ^@ 'b' AS d, g LIKE ANY (ARRAY['c', 'a%']) AS e FROM t ORDER BY x, g;
SELECT sum(x) FILTER (g = 'a') AS a, array_sort(array_agg(x ORDER BY 7)) AS b FROM t;
SELECT DATE '2024-02-28' + INTERVAL (x) DAY AS later FROM t WHERE g = 'b';
SELECT [{'name': 'x'}][1].name AS field, 'a' COLLATE "C" < 'B' AS bytewise;
SELECT arrow_typeof(CAST(1 AS FLOAT(53))) AS a, arrow_typeof(CAST(1 AS FLOAT(24))) AS b, CAST(12 AS CHARACTER VARYING(9)) AS c, CAST('2024-03-01 10:00:00' AS DATETIME) AS d;

-- The column of a table function goes by the function's name, or by the alias.
SELECT generate_series FROM GENERATE_SERIES(1, 2) ORDER BY 1;
SELECT i FROM generate_series(1, 4) i WHERE NOT EXISTS (FROM t WHERE x = i) ORDER BY i;
SELECT element FROM t, unnest([x, 9]) element WHERE g = 'b' ORDER BY 1;

-- Rows against subqueries. The row (2, 0) is neither above nor below (2, NULL).
SELECT x, (x, y) >= ALL (FROM (VALUES (1, 5), (2, NULL)) u(a, b)) AS a, (x, y) < ANY (SELECT 2, 1) AS b, (x, y) = (SELECT 1, 5) AS c,
    (x, y) BETWEEN (1, 6) AND (3, NULL) AS d
FROM (VALUES (1, 5), (2, 0), (3, 0)) p(x, y) ORDER BY x;
SELECT g FROM t GROUP BY g HAVING (max(x), g) >= ALL (SELECT x, g FROM t);
SELECT g FROM t GROUP BY g HAVING (count(*), g) >= ALL (SELECT x, g FROM t);
SELECT (1, 2) < ALL (SELECT 1, 2, 3);

-- Samples. USING SAMPLE comes after the joins and before WHERE.
SELECT count(t.x) AS n FROM t TABLESAMPLE reservoir(2 ROWS);
SELECT count(*) AS n FROM t u TABLESAMPLE BERNOULLI (100), t v TABLESAMPLE (1 ROWS);
SELECT count(t.x) AS n, count(DISTINCT (t.g, t.x, u.g, u.x)) AS different FROM t, t u USING SAMPLE 4;
SELECT count(*) AS n FROM t JOIN t u USING (g) USING SAMPLE 0 PERCENT (bernoulli);
SELECT count(*) BETWEEN 500 AND 1500 AS about_a_tenth FROM range(10000) USING SAMPLE 10%;
SELECT count(*) < 100 AS is_sampled_first FROM range(10000) WHERE value < 100 USING SAMPLE 100 ROWS;
FROM t USING SAMPLE 200%;

-- DESCRIBE and SUMMARIZE are queries.
DESCRIBE SELECT x FROM t UNION SELECT NULL;
SELECT column_name FROM (DESCRIBE t) d WHERE d.data_type = 'Int64';
SUMMARIZE SELECT g, nullif(x, 1) AS "it's", [x] AS list, NULL AS nothing FROM t;
SELECT column_name, "max", count FROM (SUMMARIZE FROM t WHERE false);
SELECT table_name FROM (SHOW TABLES);

-- The words of these forms are still good names.
CREATE TABLE words (asof INT, describe INT, "all" INT, start INT, "end" INT, sample INT, isnull INT);
INSERT INTO words (asof, describe, all, start, end) VALUES (1, 2, 4, 5, 6), (9, 2, 3, 5, 6);
SELECT asof, (describe), isnull FROM words ORDER BY all;
SELECT count(*) AS n FROM t JOIN words ON x = asof LEFT JOIN t AS asof USING (x) GROUP BY start, end;
