.open ../../catalog

-- Under a negation, a comparison is one more level of the chain.
EXPLAIN SELECT count(*) FROM customers a, customers b
WHERE a.id < b.id AND NOT EXISTS (SELECT 1 FROM referrals r WHERE r.src = a.id AND r.dst = b.id);
SELECT count(*) FROM customers a, customers b
WHERE a.id < b.id AND NOT EXISTS (SELECT 1 FROM referrals r WHERE r.src = a.id AND r.dst = b.id);

-- A band, and comparisons along a path of 10^15 combinations.
SELECT a.name, count(*) AS near FROM products a JOIN products b ON b.price BETWEEN a.price - 10 AND a.price + 10 GROUP BY 1;
SELECT count(*) FROM range(100000) a, range(100000) b, range(100000) c WHERE a.value < b.value AND b.value < c.value;

-- Of three, two are used and one is tested.
EXPLAIN SELECT count(*) FROM products a, products b WHERE a.id < b.id AND a.price < b.price AND a.name < b.name;
SELECT count(*) FROM products a, products b WHERE a.id < b.id AND a.price < b.price AND a.name < b.name;

-- A side that fails on a row without a partner is no error.
SELECT count(*) FROM (VALUES (1, 0), (2, 1), (2, 2)) a(k, x), (VALUES (2, 3), (2, 9)) b(k, y), regions WHERE a.k = b.k AND 6 / a.x < b.y;
