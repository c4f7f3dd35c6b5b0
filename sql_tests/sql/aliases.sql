-- Where the other clauses of a SELECT see its aliases and positions.
.format csv
CREATE TABLE t AS FROM (VALUES ('a', 1), ('a', 3), ('b', 2)) v(g, x);

-- Later items and WHERE may use an alias. A column of that name comes first, even an outer one.
SELECT x * 2 AS y, y + 1 AS z, Z * 10 AS w FROM t WHERE y < 4;
SELECT g, sum(x) AS total, total * 2 AS doubled FROM t GROUP BY g HAVING doubled > 6;
SELECT x + 10 AS x, x + 1 AS y FROM t WHERE x = 1;
SELECT (SELECT 5 AS x WHERE x = 1) AS five FROM t ORDER BY x;
SELECT random() AS r, r + 1;

-- An alias hides a column only where it is a whole key of ORDER BY.
SELECT -x AS x FROM t ORDER BY x;
SELECT -x AS x FROM t ORDER BY x + 0;
SELECT -x AS x FROM t ORDER BY t.x LIMIT 2;
SELECT -x AS x FROM (FROM t) GROUP BY x HAVING x > 1 ORDER BY x * 1;
SELECT -x AS x, rank() OVER (ORDER BY x) AS place FROM t ORDER BY rank() OVER (ORDER BY x);
SELECT g, sum(x) AS x FROM t GROUP BY g ORDER BY sum(x);
SELECT g, sum(x) AS x FROM (FROM t) GROUP BY g HAVING sum(x) > 2 ORDER BY max(x);
SELECT g, (SELECT -x AS x FROM t u WHERE u.g = t.g ORDER BY u.x LIMIT 1) AS least FROM t GROUP BY g ORDER BY g;
-- After grouping, a column that is no key is gone, so its name means the alias.
SELECT g, sum(x) AS x FROM t GROUP BY g ORDER BY -x;

SELECT DISTINCT abs(x - 2) AS distance FROM t ORDER BY abs(x - 2) DESC;
SELECT DISTINCT ON (1) g, x FROM t ORDER BY 1, 2 DESC;
SELECT DISTINCT ON (1) * FROM t ORDER BY 1, 2;
SELECT DISTINCT ON (1) upper(g), x FROM t ORDER BY 1, 2;
SELECT DISTINCT ON (g) g, -x AS x FROM (FROM t) ORDER BY x;
SELECT DISTINCT ON (3) g, x FROM t;

-- A query and its subquery may name the same aggregate.
SELECT max(x) IN (SELECT j FROM (VALUES (1), (3)) u(j) WHERE j >= max(t.x)) AS found FROM t;
SELECT max(a + b) AS own, (SELECT max(p.a + p.b)) AS outer_one FROM (VALUES (2, 1), (3, 1)) p(a, b);
