SET nonesuch.engine = 'datafusion';
CREATE TABLE t (g INT, x INT) AS VALUES (1, 1), (1, 3), (2, NULL);

-- ORDER BY is allowed in an aggregate that has no use for it.
SELECT g, count(x ORDER BY x) AS n, avg(x ORDER BY g) AS mean, bit_or(x ORDER BY x DESC) AS bits FROM t GROUP BY g ORDER BY g;

-- DISTINCT is never ignored.
SELECT corr(DISTINCT x, x) FROM t;
SELECT string_agg(DISTINCT s, '-' ORDER BY s) AS once FROM (SELECT CAST(g AS TEXT) AS s FROM t);
