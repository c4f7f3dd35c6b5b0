.open ../../catalog
CREATE VIEW unbought AS SELECT c.id AS customer, c.region, p.id AS product, p.name, p.category, p.price
FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

SELECT customer, median(price), percentile_cont(0.25) WITHIN GROUP (ORDER BY price) AS low FROM unbought GROUP BY 1;

-- NULLs do not count, and a group that has nothing else stays.
SELECT customer, median(price) FILTER (WHERE product = 1) AS kettle FROM unbought GROUP BY 1;

-- Of 10^10 rows.
SELECT median(b.value) FROM range(100000) a, range(100000) b WHERE a.value < b.value;
