.open ../../catalog
CREATE VIEW unbought AS SELECT c.id AS customer, c.region, p.id AS product, p.name, p.category, p.price
FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

EXPLAIN SELECT customer, name FROM unbought QUALIFY row_number() OVER (PARTITION BY customer ORDER BY price DESC) <= 2;
SELECT customer, name FROM unbought QUALIFY row_number() OVER (PARTITION BY customer ORDER BY price DESC) <= 2;

-- RANK keeps the rows that tie, and the bound is found through a join.
SELECT c.name, count(*) AS tied FROM customers c
JOIN (SELECT customer, rank() OVER (PARTITION BY customer ORDER BY category) AS place FROM unbought) r ON r.customer = c.id
WHERE r.place = 1 GROUP BY 1;

-- Four more ways to ask for each customer's cheapest.
SELECT DISTINCT ON (customer) customer, name FROM unbought ORDER BY customer, price;
SELECT customer, arg_min(name, price), first_value(name ORDER BY price DESC) AS dearest, count(*) FROM unbought GROUP BY 1;
SELECT c.id, (SELECT name FROM unbought WHERE customer = c.id ORDER BY price LIMIT 1) AS cheapest FROM customers c;
SELECT c.id, l.name FROM customers c, LATERAL (SELECT name FROM unbought WHERE customer = c.id ORDER BY price LIMIT 1) l;

-- arg_max passes over the rows with a NULL, in a window too.
SELECT x, arg_max(x, y) OVER (ORDER BY x NULLS FIRST) AS best FROM (VALUES (NULL, 9), (1, NULL), (2, 5), (3, 4)) t(x, y);
