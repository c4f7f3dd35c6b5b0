.open ../../catalog

-- A ban by region beside purchases by customer is a triangle.
CREATE VIEW on_offer AS
SELECT c.id, count(*) AS n FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM unavailable u WHERE u.region = c.region AND u.product = p.id)
  AND NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)
GROUP BY c.id;
EXPLAIN SELECT * FROM on_offer;
SELECT * FROM on_offer;

SELECT c.id, min(p.name) FROM customers c JOIN products p ON p.category = c.favourite
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;

-- Friends of friends who are not friends.
EXPLAIN FORMAT GRAPHVIZ SELECT count(*) FROM referrals a JOIN referrals b ON a.dst = b.src
WHERE a.src <> b.dst AND NOT EXISTS (SELECT 1 FROM referrals c WHERE c.src = a.src AND c.dst = b.dst);
SELECT count(*) FROM referrals a JOIN referrals b ON a.dst = b.src
WHERE a.src <> b.dst AND NOT EXISTS (SELECT 1 FROM referrals c WHERE c.src = a.src AND c.dst = b.dst);

-- Its cost depends on the data, so it has no guarantee.
SET nonesuch.engine = 'linear';
SELECT * FROM on_offer;
