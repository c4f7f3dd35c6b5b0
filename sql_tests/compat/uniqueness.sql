-- No column is taken as unique: constraints are not enforced, and a key does not outlive a join or an unnest.
CREATE TABLE k (id INT PRIMARY KEY, name TEXT, n INT);
INSERT INTO k VALUES (1, 'b', 10), (2, 'c', 20), (1, 'a', 30);
CREATE TABLE u (x INT UNIQUE, y INT);
INSERT INTO u VALUES (NULL, 1), (NULL, 2), (7, 3);
CREATE TABLE three (z INT) AS VALUES (1), (2), (3);

SELECT DISTINCT id FROM k ORDER BY id;
SELECT DISTINCT x FROM u ORDER BY x;
SELECT id, name FROM k ORDER BY id, name;
SELECT count(*) AS four FROM three LEFT JOIN k ON id = z;
SELECT x, count(*) AS one FROM u GROUP BY x, y ORDER BY x;
SELECT DISTINCT id FROM (SELECT id, z, count(*) FROM (SELECT id FROM k GROUP BY id) g, three GROUP BY id, z) ORDER BY id;
SELECT DISTINCT z FROM (SELECT z, unnest([1, 2]) FROM (SELECT z FROM three GROUP BY z)) ORDER BY z;
SELECT z FROM (SELECT z / 10.0 AS f, max(z) AS z FROM three GROUP BY 1) ORDER BY CAST(f AS INT), z DESC;

-- The columns that depend on a grouped key split its groups only if the query reads them.
SELECT id, sum(n) FROM k GROUP BY id ORDER BY id;
SELECT id, z, count(*) FROM k, three WHERE z = 1 GROUP BY id, ROLLUP (z) ORDER BY id, z;
SELECT id, name, count(*) FROM k GROUP BY id, ROLLUP (name) ORDER BY id, name;
SELECT id, name, sum(n) FROM k WHERE id = 2 GROUP BY id;
SELECT id FROM k GROUP BY id HAVING EXISTS (SELECT 1 FROM three WHERE z * 10 = n AND z = 2);

-- Tied rows are in each other's frame.
SELECT id, sum(n) OVER (ORDER BY id) AS inline, sum(n) OVER w AS named FROM k WINDOW w AS (ORDER BY id) ORDER BY id;
