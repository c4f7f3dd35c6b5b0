-- A subquery reads an outer column in the type that all its branches have together.
CREATE TABLE t (n BIGINT, small INT) AS VALUES (1, 1), (2, 2), (3, 3);
SELECT w FROM (SELECT 1 AS w UNION ALL SELECT 2.5) u WHERE NOT EXISTS (SELECT 1 FROM t WHERE n = u.w);
SELECT w FROM (SELECT CASE WHEN n = 1 THEN small ELSE n + 0.5 END AS w FROM t) u
WHERE NOT EXISTS (SELECT 1 FROM t WHERE n = w);
SELECT w, (SELECT count(*) FROM t WHERE small < u.w) AS below FROM (SELECT 1::INT AS w UNION ALL SELECT 2.5) u;
SELECT 'is ' || w AS label FROM (SELECT 3::INT AS w UNION ALL SELECT 2.5) u
ORDER BY (SELECT count(*) FROM t WHERE n <= u.w AND n + 1 > u.w AND n <> u.w) DESC;

-- So it does through LATERAL, and from further in.
SELECT w, z FROM (SELECT 1::INT AS w UNION ALL SELECT 2.5) u, LATERAL (SELECT small + u.w AS z FROM t WHERE n < 3) l
WHERE NOT EXISTS (SELECT 1 FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.n = a.n AND b.n = l.z));

-- And in a view.
CREATE VIEW v AS SELECT w FROM (SELECT 1 AS w UNION ALL SELECT 2.5) u WHERE NOT EXISTS (SELECT 1 FROM t WHERE n = u.w);
SELECT w FROM v;

-- Nor does VALUES take a cell for its first branch.
VALUES (CASE WHEN 1 = 0 THEN 1 ELSE 2.5 END), (3);
VALUES ((SELECT max(w) FROM (SELECT 1 AS w UNION ALL SELECT 2.5))), (3);
