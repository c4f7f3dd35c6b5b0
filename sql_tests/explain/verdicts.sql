.open ../../catalog

-- DataFusion tries a join that looks like one on keys, and is watched.
EXPLAIN SELECT count(*) FROM purchases b JOIN customers c ON c.id = b.customer;

-- The block is in the class, but what stands above it reads every row.
EXPLAIN SELECT sum(c.id % p.id) FROM customers c, products p;

-- No engine is linear on it.
EXPLAIN SELECT a.src, b.dst, count(*) FROM referrals a JOIN referrals b ON a.dst = b.src GROUP BY 1, 2;

-- The optimizer goes on below our nodes until nothing changes, so the subquery's equality becomes the key of its join.
CREATE TABLE sale (item BIGINT, units DECIMAL(8, 2), paid DECIMAL(8, 2)) AS VALUES (1, 1, 5), (1, 30, 9), (2, 1, 4);
CREATE TABLE stock (id BIGINT, brand TEXT) AS VALUES (1, 'a'), (2, 'b');
EXPLAIN SELECT sum(paid) / 7.0 FROM sale, stock
WHERE id = item AND brand = 'a' AND units < (SELECT 0.2 * avg(units) FROM sale WHERE item = id);

-- A name means nothing to the planner. The outer aggregate reads every group, though its input is called `parts`.
EXPLAIN SELECT max(n) FROM (SELECT c.id, p.id AS product, count(*) AS n FROM customers c, products p GROUP BY 1, 2) parts;

-- A step that is linear on keys names them.
EXPLAIN SELECT sum(b.product % c.id) FROM purchases b JOIN customers c ON c.id = b.customer;

-- The cross product leads, and the join on a key follows it.
EXPLAIN WITH spent AS (SELECT c.region, sum(b.product % c.id) AS n FROM purchases b JOIN customers c ON c.id = b.customer GROUP BY 1)
SELECT sum(s.n % p.id) FROM spent s, products p;

-- A sort that returns every row hides no cost, even if it is by an aggregate.
EXPLAIN SELECT c.id, p.id, count(*) AS n FROM customers c, products p GROUP BY 1, 2 ORDER BY n;

-- A condition is shown with the parentheses that it needs.
EXPLAIN SELECT count(*) FROM products a, products b WHERE (a.id - b.id) / a.id <= 5 - (a.id - b.id);
