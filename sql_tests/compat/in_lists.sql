CREATE TABLE t (a INT, b INT, c INT) AS VALUES (1, 1, 1), (2, 1, 3), (NULL, 1, 1);

-- Columns in two lists may be equal.
SELECT a FROM t WHERE a IN (b, 7, 8, 9) AND a IN (c, 4, 5, 6);

-- Lists that share nothing still give unknown for NULL, and so does a list with a NULL.
SELECT a FROM t WHERE a NOT IN (1, 5) OR a NOT IN (2, 6);
SELECT a, a IN (1, 5) AND a IN (2, 6) AS lists, (a = 1 OR a = 5) AND (a = 2 OR a = 6) AS ors FROM t;
SELECT a FROM t WHERE a IN (1, 2) AND a NOT IN (2, NULL);
SELECT count(*) FILTER (WHERE NOT (x.a IN (1, 5) AND x.a IN (2, 6))) AS n FROM t x, t y;

-- An item that is computed from a column is no constant.
SELECT a, a IN (coalesce(a, 0), 7, 8, 9) AS found, a NOT IN (CASE WHEN b > 0 THEN c ELSE 0 END, 7, 8, 9) AS other FROM t;
