.open ../../catalog
SET nonesuch.engine = 'linear';
CREATE VIEW unbought AS SELECT c.id AS customer, c.region, p.id AS product, p.name, p.category, p.price
FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

-- A negated union is a negation of each side.
SELECT count(*) FROM customers c, products p WHERE p.id NOT IN (
  SELECT product FROM purchases WHERE customer = c.id UNION SELECT product FROM deals WHERE customer = c.id);

-- An aggregate goes into each side of a UNION ALL.
SELECT count(*), min(price) FROM (SELECT price FROM unbought UNION ALL SELECT p.price FROM products p, regions);

-- EXCEPT ALL is a negation, and the few rows that both sides have.
SELECT count(*) FROM (SELECT c.id, p.category FROM customers c, products p EXCEPT ALL SELECT customer, 'kitchen' FROM purchases);
