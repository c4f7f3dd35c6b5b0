.open ../../catalog
SET nonesuch.engine = 'linear';

-- The right side is a triangle, and is never computed.
EXPLAIN SELECT x.id, y.id, z.id FROM customers x, customers y, customers z
EXCEPT SELECT a.src, b.src, c.src FROM referrals a, referrals b, referrals c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src;
SELECT x.id, y.id, z.id FROM customers x, customers y, customers z WHERE x.id = 1 AND y.id = 2
EXCEPT SELECT a.src, b.src, c.src FROM referrals a, referrals b, referrals c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src;

-- Referrals that start no path of three.
SELECT src, dst FROM referrals
EXCEPT SELECT a.src, a.dst FROM referrals a, referrals b, referrals c WHERE a.dst = b.src AND b.dst = c.src;

-- To aggregate, the branches are made disjoint.
EXPLAIN SELECT count(*) FROM customers x, customers y, customers z
WHERE NOT EXISTS (SELECT 1 FROM referrals a, referrals b WHERE a.src = x.id AND a.dst = y.id AND b.src = y.id AND b.dst = z.id);
SELECT count(*) FROM customers x, customers y, customers z
WHERE NOT EXISTS (SELECT 1 FROM referrals a, referrals b WHERE a.src = x.id AND a.dst = y.id AND b.src = y.id AND b.dst = z.id);
SELECT id, count(*) FROM (SELECT c.id, p.id AS product FROM customers c, products p EXCEPT SELECT customer, product FROM purchases) GROUP BY id;
