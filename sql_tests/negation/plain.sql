.open ../../catalog

-- The main job: what has each customer not bought?
CREATE VIEW unbought AS
SELECT c.id, c.region, p.name, p.price FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

EXPLAIN SELECT id, count(*), sum(price) FROM unbought GROUP BY id;
SELECT id, count(*), sum(price), avg(price), min(name), max(price), bool_or(price > 100) FROM unbought GROUP BY id;
SELECT region, count(DISTINCT name), count(*) FILTER (WHERE price < 20) AS cheap FROM unbought GROUP BY region;

-- Enumeration is lazy, so LIMIT pays for the preprocessing alone.
EXPLAIN SELECT id, name FROM unbought LIMIT 3;
SELECT id, name FROM unbought WHERE price > 30;

-- With no rows and no GROUP BY there is still one row.
SELECT count(*), sum(price), max(name) FROM unbought WHERE price > 1000;

-- Outside the class, the linear engine says why.
SET nonesuch.engine = 'linear';
SELECT count(*) FROM referrals a, referrals b, referrals c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src;
SELECT a.src, b.dst, count(*) FROM referrals a JOIN referrals b ON a.dst = b.src GROUP BY 1, 2;
SELECT count(*) FROM customers c, products p WHERE c.id * p.id < 9;
SELECT bit_xor(CAST(price AS INT)) FROM unbought;

SET nonesuch.engine = 'auto';
EXPLAIN SELECT count(*) FROM referrals a, referrals b, referrals c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src;
SELECT bit_xor(CAST(price AS INT)) FROM unbought;

-- A join on keys is left to DataFusion.
EXPLAIN SELECT p.category, count(*) FROM purchases b JOIN products p ON p.id = b.product GROUP BY 1;

-- Aliases of one table share a scan, but two calls of one table function are two tables.
SELECT count(*), (SELECT count(*) FROM range(4)) AS four, (SELECT count(*) FROM range(7)) AS seven FROM range(3) a, range(5) b
WHERE NOT EXISTS (SELECT 1 FROM range(2) n WHERE n.value = a.value AND n.value = b.value);

-- A LEFT JOIN's repeated rows count twice, even under a negation over more tables.
SET nonesuch.engine = 'linear';
SELECT a.x, b.y, count(*) FROM (VALUES (1)) a(x) CROSS JOIN (VALUES (1)) b(y) CROSS JOIN (VALUES (1), (2)) c(z)
LEFT JOIN (VALUES (1, 1), (1, 1)) twice(x, z) ON twice.x = a.x AND twice.z = c.z
WHERE NOT EXISTS (SELECT 1 FROM (VALUES (1, 1, 2)) gap(x, y, z) WHERE gap.x = a.x AND gap.y = b.y AND gap.z = c.z)
GROUP BY 1, 2;

-- A group comes once when the column that it counts is one of its keys.
SELECT p.x, p.y, count(DISTINCT p.y) AS one_unless_null, count(*) AS n
FROM (VALUES (1, 1), (1, 2), (2, NULL)) p(x, y), (VALUES (1), (2)) q(z) GROUP BY p.x, p.y;
