.open ../../catalog
CREATE VIEW unbought AS SELECT c.id AS customer, c.region, p.id AS product, p.name, p.category, p.price
FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

-- Grouping sets, and a key across tables, regroup the finest groups.
SELECT customer, count(*) FROM unbought GROUP BY ROLLUP (customer);
SELECT c.favourite = p.category AS favoured, count(*) FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY 1;

-- Each argument of DISTINCT has a block.
SELECT count(DISTINCT customer), count(DISTINCT product), count(*) FROM unbought;

-- A variance comes from exact sums of powers, so a large mean costs it no digit.
SELECT customer, round(stddev(price), 6) AS plain, round(stddev(price + 1e12), 6) AS shifted FROM unbought GROUP BY 1;

-- A LATERAL aggregate is a block over the distinct outer values.
SELECT c.id, l.n FROM customers c, LATERAL (SELECT count(*) AS n FROM products p
  WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)) l;
