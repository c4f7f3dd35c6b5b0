.open ../../catalog
SET nonesuch.engine = 'linear';

-- A count that is only compared with zero is a negation.
EXPLAIN SELECT count(*) FROM customers c, products p
WHERE (SELECT count(*) FROM purchases b WHERE b.customer = c.id AND b.product = p.id) = 0;
SELECT count(*) FROM customers c, products p
WHERE (SELECT count(*) FROM purchases b WHERE b.customer = c.id AND b.product = p.id) = 0;

-- So are a maximum that is NULL, and HAVING over a LEFT JOIN.
SELECT count(*) FROM customers c, products p
WHERE (SELECT max(day) FROM purchases b WHERE b.customer = c.id AND b.product = p.id) IS NULL;
SELECT count(*) FROM (
  SELECT c.id, p.id AS product FROM customers c CROSS JOIN products p
  LEFT JOIN purchases b ON b.customer = c.id AND b.product = p.id GROUP BY 1, 2 HAVING count(b.customer) = 0);
