-- Each block is a line that names it, the SQL as a user writes it, and then the same answer as an expert
-- would decompose it for DuckDB. A rewrite may lean on keys that the first form does not declare.

-- query: unseen-count
SELECT c.id, count(*) AS n, sum(p.price) AS total FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
-- rewrite:
WITH seen AS (SELECT customer, count(*) n, sum(price) total FROM (SELECT DISTINCT customer, product FROM purchases) JOIN products ON id = product GROUP BY 1),
     whole AS (SELECT count(*) n, sum(price) total FROM products)
SELECT c.id, w.n - coalesce(s.n, 0), w.total - coalesce(s.total, 0)
FROM customers c CROSS JOIN whole w LEFT JOIN seen s ON s.customer = c.id WHERE w.n > coalesce(s.n, 0);

-- query: unseen-best
SELECT c.id, max(p.score) AS best FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
-- rewrite:
WITH ranked AS (SELECT id, score, row_number() OVER (ORDER BY score DESC, id) r FROM products),
     seen AS (SELECT customer, r, dense_rank() OVER (PARTITION BY customer ORDER BY r) k FROM purchases JOIN ranked ON id = product),
     gap AS (SELECT customer, max(r) r FROM seen WHERE r = k GROUP BY 1)
SELECT c.id, ranked.score FROM customers c LEFT JOIN gap ON gap.customer = c.id JOIN ranked ON ranked.r = coalesce(gap.r, 0) + 1;

-- query: unseen-float
SELECT c.region, avg(p.score) AS mean FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.region;
-- rewrite:
WITH seen AS (SELECT customer, count(*) n, sum(score) total FROM (SELECT DISTINCT customer, product FROM purchases) JOIN products ON id = product GROUP BY 1),
     whole AS (SELECT count(*) n, sum(score) total FROM products)
SELECT c.region, sum(w.total - coalesce(s.total, 0)) / sum(w.n - coalesce(s.n, 0))
FROM customers c CROSS JOIN whole w LEFT JOIN seen s ON s.customer = c.id GROUP BY 1;

-- query: unseen-text
SELECT p.sku, count(*) AS n FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM receipts r WHERE r.email = c.email AND r.sku = p.sku) GROUP BY p.sku;
-- rewrite:
WITH seen AS (SELECT sku, count(*) n FROM (SELECT DISTINCT email, sku FROM receipts) SEMI JOIN customers USING (email) GROUP BY 1),
     whole AS (SELECT count(*) n FROM customers)
SELECT p.sku, w.n - coalesce(s.n, 0) FROM products p CROSS JOIN whole w LEFT JOIN seen s USING (sku) WHERE w.n > coalesce(s.n, 0);

-- query: unseen-rows
SELECT c.id, p.id AS product, p.price FROM customers c, products p
WHERE c.id < 2000 AND p.id < 20000
  AND NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

-- query: paths
SELECT count(*) AS n FROM follows a, follows b, follows c, follows d WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src;
-- rewrite:
WITH d AS (SELECT src, count(*) n FROM follows GROUP BY 1),
     c AS (SELECT e.src, sum(n) n FROM follows e JOIN d ON e.dst = d.src GROUP BY 1),
     b AS (SELECT e.src, sum(n) n FROM follows e JOIN c ON e.dst = c.src GROUP BY 1)
SELECT sum(n) FROM follows e JOIN b ON e.dst = b.src;

-- query: division
SELECT c.id FROM customers c WHERE NOT EXISTS (
  SELECT 1 FROM essentials e WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = e.product));
-- rewrite:
SELECT id FROM customers SEMI JOIN (SELECT customer FROM purchases SEMI JOIN essentials USING (product) GROUP BY 1
  HAVING count(DISTINCT product) = (SELECT count(DISTINCT product) FROM essentials)) ON customer = id;

-- query: unseen-not-in
SELECT c.id, count(*) AS n FROM customers c, products p
WHERE p.id NOT IN (SELECT b.product FROM purchases b WHERE b.customer = c.id) GROUP BY c.id;
-- rewrite:
WITH seen AS (SELECT customer, count(DISTINCT product) n FROM purchases SEMI JOIN products ON id = product GROUP BY 1),
     whole AS (SELECT count(*) n FROM products)
SELECT c.id, w.n - coalesce(s.n, 0) FROM customers c CROSS JOIN whole w LEFT JOIN seen s ON s.customer = c.id WHERE w.n > coalesce(s.n, 0);

-- query: price-overrides
SELECT c.id, sum(coalesce(d.price, p.price)) AS total
FROM customers c CROSS JOIN products p LEFT JOIN deals d ON d.customer = c.id AND d.product = p.id GROUP BY c.id;
-- rewrite:
WITH delta AS (SELECT customer, sum(d.price - p.price) x FROM deals d JOIN products p ON p.id = d.product GROUP BY 1)
SELECT c.id, (SELECT sum(price) FROM products) + coalesce(x, 0) FROM customers c LEFT JOIN delta ON customer = c.id;

-- query: dead-ends
SELECT src, dst FROM follows
EXCEPT SELECT a.src, a.dst FROM follows a, follows b, follows c WHERE a.dst = b.src AND b.dst = c.src;
-- rewrite:
SELECT DISTINCT src, dst FROM follows WHERE dst NOT IN (SELECT src FROM follows WHERE dst IN (SELECT src FROM follows));

-- query: unseen-allowed
SELECT c.id, count(*) AS n, sum(p.price) AS total FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM banned x WHERE x.region = c.region AND x.product = p.id)
  AND NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
-- rewrite:
WITH whole AS (SELECT count(*) n, sum(price) total FROM products),
     barred AS (SELECT region, count(*) n, sum(price) total FROM banned JOIN products ON id = product GROUP BY 1),
     seen AS (SELECT customer, count(*) n, sum(price) total FROM (SELECT DISTINCT customer, product FROM purchases) b
              JOIN customers c ON c.id = customer JOIN products p ON p.id = b.product
              ANTI JOIN banned x ON x.region = c.region AND x.product = b.product GROUP BY 1)
SELECT c.id, w.n - coalesce(x.n, 0) - coalesce(s.n, 0) AS remaining, w.total - coalesce(x.total, 0) - coalesce(s.total, 0)
FROM customers c CROSS JOIN whole w LEFT JOIN barred x USING (region) LEFT JOIN seen s ON s.customer = c.id WHERE remaining > 0;

-- query: unseen-favourite
SELECT c.id, count(*) AS n FROM customers c JOIN products p ON p.category = c.favourite
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
-- rewrite:
WITH whole AS (SELECT category, count(*) n FROM products GROUP BY 1),
     seen AS (SELECT customer, count(DISTINCT product) n FROM purchases JOIN customers c ON c.id = customer
              JOIN products p ON p.id = product AND p.category = c.favourite GROUP BY 1)
SELECT c.id, w.n - coalesce(s.n, 0) FROM customers c JOIN whole w ON category = favourite LEFT JOIN seen s ON s.customer = c.id WHERE w.n > coalesce(s.n, 0);

-- query: triangles
SELECT count(*) AS n FROM follows a, follows b, follows c WHERE a.dst = b.src AND a.src = c.src AND b.dst = c.dst;

-- query: open-triangles
SELECT count(*) AS n FROM follows a JOIN follows b ON a.dst = b.src
WHERE NOT EXISTS (SELECT 1 FROM follows c WHERE c.src = a.src AND c.dst = b.dst);
-- rewrite:
WITH degree AS (SELECT src, count(*) n FROM follows GROUP BY 1)
SELECT (SELECT sum(n) FROM follows f JOIN degree d ON f.dst = d.src)
     - (SELECT count(*) FROM follows a, follows b, follows c WHERE a.dst = b.src AND c.src = a.src AND c.dst = b.dst);

-- query: unseen-sparse
SELECT c.code, count(*) AS n FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM scans s WHERE s.customer = c.code AND s.product = p.code) GROUP BY c.code;
-- rewrite:
WITH seen AS (SELECT customer, count(*) n FROM (SELECT DISTINCT customer, product FROM scans) SEMI JOIN products ON code = product GROUP BY 1),
     whole AS (SELECT count(*) n FROM products)
SELECT c.code, w.n - coalesce(s.n, 0) FROM customers c CROSS JOIN whole w LEFT JOIN seen s ON s.customer = c.code WHERE w.n > coalesce(s.n, 0);

-- query: unseen-skewed
SELECT c.id, count(*) AS n FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM views v WHERE v.customer = c.id AND v.product = p.id) GROUP BY c.id;
-- rewrite:
WITH seen AS (SELECT customer, count(*) n FROM (SELECT DISTINCT customer, product FROM views) SEMI JOIN products ON id = product GROUP BY 1),
     whole AS (SELECT count(*) n FROM products)
SELECT c.id, w.n - coalesce(s.n, 0) FROM customers c CROSS JOIN whole w LEFT JOIN seen s ON s.customer = c.id WHERE w.n > coalesce(s.n, 0);

-- query: unseen-first-10
SELECT count(*) AS n FROM (
  SELECT c.id, p.id AS product FROM customers c, products p
  WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) LIMIT 10);
