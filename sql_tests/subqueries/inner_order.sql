-- The order of a derived table is kept wherever it can be seen. PostgreSQL gives the same rows.
CREATE TABLE a (i INT);
INSERT INTO a VALUES (1), (5), (9);
CREATE TABLE b (j INT, g INT);
INSERT INTO b VALUES (1, 1), (2, 2), (4, 3), (8, 1), (3, NULL), (6, 2);

-- DISTINCT ON sorts its rows by its ORDER BY, and a correlated LIMIT or OFFSET sees that order.
SELECT i, l.j FROM a, LATERAL (SELECT DISTINCT ON (g) g, j FROM b WHERE j < i ORDER BY g DESC NULLS LAST, j DESC LIMIT 1) l
ORDER BY i;
SELECT i, l.j FROM a LEFT JOIN LATERAL (SELECT DISTINCT ON (g) j FROM b WHERE j < i ORDER BY g NULLS FIRST, j DESC LIMIT 2 OFFSET 1) l ON true
ORDER BY i, l.j;
SELECT i, (SELECT DISTINCT ON (g) j FROM b WHERE j < i ORDER BY g DESC NULLS LAST, j LIMIT 1) AS j FROM a ORDER BY i;
SELECT i FROM a WHERE 4 IN (SELECT DISTINCT ON (g) j FROM b WHERE j < i ORDER BY g DESC NULLS LAST, j LIMIT 1) ORDER BY i;

-- The key may be an expression that reads the outer row.
SELECT i, (SELECT DISTINCT ON ((j + i) % 4) j FROM b ORDER BY (j + i) % 4 DESC, j DESC LIMIT 1) AS j FROM a ORDER BY i;

-- The order passes through a filter and a projection, even if only those read the outer row.
SELECT i, l.k FROM a, LATERAL (
  SELECT j + i AS k FROM (SELECT DISTINCT ON (g) g, j FROM b ORDER BY g DESC NULLS LAST, j DESC) d WHERE j < i + 2 LIMIT 1
) l ORDER BY i;

-- A LIMIT sees the order under another LIMIT.
SELECT i, l.j FROM a, LATERAL (SELECT * FROM (SELECT j FROM b WHERE j < i ORDER BY j DESC LIMIT 3) t LIMIT 1 OFFSET 1) l
ORDER BY i;
SELECT i, l.j FROM a, LATERAL (
  SELECT * FROM (SELECT DISTINCT ON (g) j FROM b WHERE j < i ORDER BY g DESC NULLS LAST, j LIMIT 3) t LIMIT 1
) l ORDER BY i;

-- Aggregates whose value depends on the order of their rows see it too.
SELECT string_agg(CAST(j AS TEXT), '-') AS js FROM (SELECT DISTINCT ON (g) g, j FROM b ORDER BY g DESC NULLS LAST, j DESC) d;
SELECT j % 2 AS parity, array_agg(j) AS js FROM (SELECT DISTINCT ON (g) j FROM b ORDER BY g DESC NULLS LAST, j) d
GROUP BY j % 2 ORDER BY parity;
SELECT array_agg(j) AS js FROM (SELECT DISTINCT ON (g) j FROM b ORDER BY g DESC NULLS LAST, j DESC LIMIT 3) d WHERE j > 4;
SELECT i, (SELECT string_agg(CAST(j AS TEXT), '-')
           FROM (SELECT DISTINCT ON (g) j FROM b WHERE j < i ORDER BY g DESC NULLS LAST, j DESC) d) AS js
FROM a ORDER BY i;

-- So does the result, even under a filter with a subquery.
SELECT j FROM (SELECT DISTINCT ON (g) g, j FROM b ORDER BY g DESC NULLS LAST, j DESC) d
WHERE NOT EXISTS (SELECT 1 FROM a WHERE i = j + 1) LIMIT 2;

-- A DISTINCT ON with no ORDER BY of its own keeps the first row in the order of its input.
SELECT * FROM (SELECT DISTINCT ON (g) g, j FROM (SELECT * FROM b ORDER BY g, j DESC) s) d ORDER BY j;
SELECT i, l.j FROM a, LATERAL (SELECT DISTINCT ON (g) j FROM (SELECT * FROM b WHERE j < i ORDER BY g, j DESC) s) l
ORDER BY i, l.j;

-- A window with no ORDER BY of its own goes through the rows in the order of its input.
SELECT j, row_number() OVER () AS n FROM (SELECT j FROM b ORDER BY j DESC) s ORDER BY j;
SELECT j, row_number() OVER () AS n, lag(j) OVER () AS previous, rank() OVER () AS tied, sum(j) OVER () AS total
FROM (SELECT DISTINCT ON (g) j FROM b ORDER BY g DESC NULLS LAST, j) d ORDER BY j;
SELECT i, l.j, l.n FROM a, LATERAL (SELECT j, row_number() OVER () AS n FROM (SELECT j FROM b WHERE j < i ORDER BY j DESC) s) l
WHERE l.n < 3 ORDER BY i, l.j;
SELECT j, row_number() OVER () AS n, last_value(j) OVER () AS last, sum(j) OVER (ROWS UNBOUNDED PRECEDING) AS running
FROM (SELECT j FROM b ORDER BY j DESC) s WHERE NOT EXISTS (SELECT 1 FROM a WHERE i = j);
SELECT j, row_number() OVER (PARTITION BY (SELECT count(*) FROM a WHERE i < j)) AS n
FROM (SELECT j FROM b ORDER BY j DESC) s ORDER BY j;

-- A window that neither partitions nor sorts passes the order on.
SELECT j, count(*) OVER () AS total FROM (SELECT j FROM b ORDER BY j DESC) s LIMIT 2;
SELECT array_agg(j) AS js FROM (SELECT j, row_number() OVER () AS n FROM (SELECT j FROM b ORDER BY j DESC) s) t WHERE n % 2 = 1;

-- The sort keys can be carried up twice.
SELECT j FROM (SELECT j FROM (SELECT j FROM b ORDER BY g NULLS FIRST, j DESC) s WHERE j > 1 LIMIT 4) t WHERE j < 8 LIMIT 2;
