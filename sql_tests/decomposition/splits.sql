.open ../../catalog
SET nonesuch.engine = 'linear';

-- A negation under OR is two blocks over disjoint rows.
EXPLAIN SELECT count(*) FROM customers c, products p
WHERE p.price < 10 OR NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);
SELECT count(*) FROM customers c, products p
WHERE p.price < 10 OR NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

-- The same split serves CASE, FILTER and a group key.
SELECT sum(CASE WHEN NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)
           THEN p.price ELSE 0 END) AS unsold FROM customers c, products p;
SELECT NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) AS unbought, count(*)
FROM customers c, products p GROUP BY 1;

-- A LEFT JOIN with a negation in its ON is its matches, and the rows without any.
SELECT c.id, count(p.id) FROM customers c
LEFT JOIN products p ON p.price > 60 AND NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
