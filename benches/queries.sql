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

-- query: top-unseen
SELECT id, product, place FROM (
  SELECT c.id, p.id AS product, row_number() OVER (PARTITION BY c.id ORDER BY p.score DESC, p.id) AS place FROM customers c, products p
  WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)) t WHERE place <= 10;
-- rewrite:
WITH ranked AS (SELECT id, row_number() OVER (ORDER BY score DESC, id) r FROM products),
     seen AS (SELECT customer, r, dense_rank() OVER (PARTITION BY customer ORDER BY r) k FROM purchases JOIN ranked ON id = product),
     early AS (SELECT DISTINCT customer, r, r - k AS free FROM seen WHERE r - k < 10),
     places AS (SELECT c.id, place, place + count(e.r) AS r FROM customers c CROSS JOIN range(1, 11) t(place)
                LEFT JOIN early e ON e.customer = c.id AND e.free < place GROUP BY 1, 2)
SELECT places.id, ranked.id, place FROM places JOIN ranked USING (r);

-- query: top-lateral
SELECT c.id, t.sku FROM customers c, LATERAL (
  SELECT p.sku FROM products p WHERE p.id NOT IN (SELECT b.product FROM purchases b WHERE b.customer = c.id)
  ORDER BY p.price, p.id LIMIT 3) t;
-- rewrite:
WITH ranked AS (SELECT id, sku, row_number() OVER (ORDER BY price, id) r FROM products),
     seen AS (SELECT customer, r, dense_rank() OVER (PARTITION BY customer ORDER BY r) k FROM purchases JOIN ranked ON id = product),
     early AS (SELECT DISTINCT customer, r, r - k AS free FROM seen WHERE r - k < 3),
     places AS (SELECT c.id, place + count(e.r) AS r FROM customers c CROSS JOIN range(1, 4) t(place)
                LEFT JOIN early e ON e.customer = c.id AND e.free < place GROUP BY c.id, place)
SELECT places.id, sku FROM places JOIN ranked USING (r);

-- query: best-of-each
SELECT DISTINCT ON (p.id) p.id, c.email FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) ORDER BY p.id, c.budget DESC, c.id;
-- rewrite:
WITH ranked AS (SELECT id, email, row_number() OVER (ORDER BY budget DESC, id) r FROM customers),
     seen AS (SELECT product, r, dense_rank() OVER (PARTITION BY product ORDER BY r) k FROM purchases JOIN ranked ON id = customer),
     gap AS (SELECT product, max(r) r FROM seen WHERE r = k GROUP BY 1)
SELECT p.id, email FROM products p LEFT JOIN gap ON gap.product = p.id JOIN ranked ON ranked.r = coalesce(gap.r, 0) + 1;

-- query: best-pairs
SELECT c.id, p.id AS product FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)
ORDER BY c.budget - p.price DESC, c.id, p.id LIMIT 100;
-- rewrite:
WITH ranked AS (SELECT id, price, row_number() OVER (ORDER BY price, id) r FROM products),
     seen AS (SELECT customer, r, dense_rank() OVER (PARTITION BY customer ORDER BY r) k FROM purchases JOIN ranked ON id = product),
     gap AS (SELECT customer, max(r) r FROM seen WHERE r = k GROUP BY 1),
     best AS (SELECT c.id, budget FROM customers c LEFT JOIN gap ON gap.customer = c.id JOIN ranked ON ranked.r = coalesce(gap.r, 0) + 1
              ORDER BY budget - price DESC, c.id LIMIT 100)
SELECT c.id, p.id FROM best c CROSS JOIN products p ANTI JOIN purchases b ON b.customer = c.id AND b.product = p.id
ORDER BY c.budget - p.price DESC, c.id, p.id LIMIT 100;

-- query: far-page
SELECT c.id, p.id AS product FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) ORDER BY c.id, p.id LIMIT 50 OFFSET 700000000;
-- rewrite:
WITH seen AS (SELECT customer, count(DISTINCT product) n FROM purchases SEMI JOIN products ON id = product GROUP BY 1),
     sized AS (SELECT id, (SELECT count(*) FROM products) - coalesce(n, 0) AS n FROM customers LEFT JOIN seen ON customer = id),
     placed AS (SELECT id, n, sum(n) OVER (ORDER BY id) - n AS earlier FROM sized QUALIFY earlier + n > 700000000 AND earlier < 700000050)
SELECT c.id, p.id FROM placed c CROSS JOIN products p ANTI JOIN purchases b ON b.customer = c.id AND b.product = p.id
QUALIFY earlier + row_number() OVER (PARTITION BY c.id ORDER BY p.id) BETWEEN 700000001 AND 700000050;

-- query: negative-sample
-- Twenty random unbought products for each customer, counted so that answers can be compared. The rewrite draws and rejects.
SELECT id, count(DISTINCT product) AS n FROM (
  SELECT c.id, p.id AS product, row_number() OVER (PARTITION BY c.id ORDER BY random()) AS draw FROM customers c, products p
  WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)) t WHERE draw <= 20 GROUP BY id;
-- rewrite:
WITH numbered AS (SELECT id, row_number() OVER () r FROM products), bought AS (SELECT customer, count(*) n FROM purchases GROUP BY 1),
     tries AS (SELECT id, unnest(range(26 + coalesce(n, 0) // 25)) FROM customers LEFT JOIN bought ON customer = id),
     drawn AS (SELECT DISTINCT id, 1 + floor(random() * (SELECT count(*) FROM products))::BIGINT AS r FROM tries),
     fresh AS (SELECT d.id, p.id AS product, random() AS luck FROM drawn d JOIN numbered p USING (r)
               ANTI JOIN purchases b ON b.customer = d.id AND b.product = p.id),
     kept AS (FROM fresh QUALIFY row_number() OVER (PARTITION BY id ORDER BY luck) <= 20)
SELECT id, count(DISTINCT product) FROM kept GROUP BY id;

-- query: median-unseen
SELECT c.id, median(CAST(p.price AS DOUBLE)) AS middle FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
-- rewrite:
WITH ranked AS (SELECT id, price, row_number() OVER (ORDER BY price, id) r FROM products), whole AS (SELECT count(*) n FROM products),
     seen AS (SELECT customer, r - row_number() OVER (PARTITION BY customer ORDER BY r) AS free, n - count(*) OVER (PARTITION BY customer) AS n
              FROM (SELECT DISTINCT customer, product FROM purchases) JOIN ranked ON id = product, whole),
     shifted AS (SELECT customer, n, count(*) FILTER (free < (n + 1) // 2) AS low, count(*) FILTER (free < n // 2 + 1) AS high FROM seen GROUP BY 1, 2),
     middle AS (SELECT c.id, (coalesce(s.n, w.n) + 1) // 2 + coalesce(low, 0) AS low, coalesce(s.n, w.n) // 2 + 1 + coalesce(high, 0) AS high
                FROM customers c CROSS JOIN whole w LEFT JOIN shifted s ON s.customer = c.id WHERE coalesce(s.n, w.n) > 0)
SELECT m.id, (a.price + b.price) / 2 FROM middle m JOIN ranked a ON a.r = low JOIN ranked b ON b.r = high;

-- query: in-budget
SELECT c.id, count(*) AS n, sum(p.price) AS total FROM customers c JOIN products p ON p.price <= c.budget
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id;
-- rewrite:
WITH running AS (SELECT price, sum(count(*)) OVER (ORDER BY price) n, sum(sum(price)) OVER (ORDER BY price) total FROM products GROUP BY 1),
     seen AS (SELECT customer, count(*) n, sum(price) total FROM (SELECT DISTINCT customer, product FROM purchases) b
              JOIN customers c ON c.id = customer JOIN products p ON p.id = product WHERE price <= budget GROUP BY 1),
     within AS (SELECT c.id, n, total FROM customers c ASOF JOIN running r ON c.budget >= r.price)
SELECT w.id, w.n - coalesce(s.n, 0), w.total - coalesce(s.total, 0) FROM within w LEFT JOIN seen s ON s.customer = w.id WHERE w.n > coalesce(s.n, 0);

-- query: since-renewal
SELECT c.id, count(*) AS n FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id AND b.day >= c.renewed) GROUP BY c.id;
-- rewrite:
WITH seen AS (SELECT customer, count(DISTINCT product) n FROM purchases JOIN customers c ON c.id = customer AND day >= renewed
              SEMI JOIN products p ON p.id = product GROUP BY 1)
SELECT c.id, (SELECT count(*) FROM products) - coalesce(n, 0) AS remaining FROM customers c LEFT JOIN seen ON customer = c.id WHERE remaining > 0;

-- query: lapsed
SELECT a.day, count(*) AS n FROM purchases a
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = a.customer AND b.day > a.day AND b.day <= a.day + INTERVAL '30 days') GROUP BY a.day;
-- rewrite:
WITH visits AS (SELECT day, count(*) n, lead(day) OVER (PARTITION BY customer ORDER BY day) AS later FROM purchases GROUP BY customer, day)
SELECT day, sum(n) FROM visits WHERE later IS NULL OR later > day + 30 GROUP BY 1;

-- query: latest
SELECT a.product, a.customer, a.day FROM purchases a LEFT JOIN purchases b ON b.product = a.product AND b.day > a.day WHERE b.product IS NULL;
-- rewrite:
SELECT product, customer, day FROM purchases SEMI JOIN (SELECT product, max(day) AS day FROM purchases GROUP BY 1) USING (product, day);

-- query: vacancies
SELECT d.day, count(*) AS n, sum(r.rate) AS unearned FROM rooms r, days d
WHERE NOT EXISTS (SELECT 1 FROM bookings b WHERE b.room = r.id AND d.day >= b.arrive AND d.day < b.depart) GROUP BY d.day;
-- rewrite:
WITH reach AS (SELECT room, greatest(arrive, max(depart) OVER (PARTITION BY room ORDER BY arrive, depart
                 ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)) AS start, depart FROM bookings),
     pieces AS (SELECT start, depart, rate FROM reach JOIN rooms ON id = room WHERE start < depart),
     steps AS (SELECT start AS day, count(*) n, sum(rate) rate FROM pieces GROUP BY 1 UNION ALL SELECT depart, -count(*), -sum(rate) FROM pieces GROUP BY 1
               UNION ALL SELECT day, 0, 0 FROM days),
     taken AS (SELECT day, sum(sum(n)) OVER (ORDER BY day) n, sum(sum(rate)) OVER (ORDER BY day) rate FROM steps GROUP BY 1),
     whole AS (SELECT count(*) n, sum(rate) rate FROM rooms)
SELECT day, w.n - t.n, w.rate - t.rate FROM days JOIN taken t USING (day), whole w WHERE w.n > t.n;

-- query: free-rooms
SELECT q.id, count(*) AS n FROM requests q, rooms r
WHERE NOT EXISTS (SELECT 1 FROM bookings b WHERE b.room = r.id AND b.arrive < q.depart AND q.arrive < b.depart) GROUP BY q.id;
-- rewrite:
WITH reach AS (SELECT room, arrive, max(depart) OVER (PARTITION BY room ORDER BY arrive, depart ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS since
               FROM bookings SEMI JOIN rooms ON id = room),
     longest AS (SELECT max(depart - arrive) n FROM requests),
     gaps AS (SELECT coalesce(since, DATE '1900-01-01') AS since, arrive AS till FROM reach WHERE since IS NULL OR since < arrive
              UNION ALL SELECT coalesce(max(depart), DATE '1900-01-01'), DATE '2999-01-01' FROM rooms LEFT JOIN bookings ON room = id GROUP BY id),
     counted AS (SELECT since, till, count(*) n FROM gaps GROUP BY ALL),
     opened AS (SELECT since, least(till - since, (SELECT n FROM longest)) AS nights, sum(n) n FROM counted GROUP BY ALL),
     closed AS (SELECT till, least(till - since, (SELECT n FROM longest)) AS nights, sum(n) n FROM counted GROUP BY ALL),
     stays AS (SELECT DISTINCT depart - arrive AS stay FROM requests),
     opened_by AS (SELECT stay, since AS day, sum(n) n FROM (SELECT since, unnest(range(1, nights + 1)) AS stay, n FROM opened) GROUP BY ALL),
     closed_by AS (SELECT stay, till - stay::INTEGER + 1 AS day, -sum(n) n FROM (SELECT till, unnest(range(1, nights + 1)) AS stay, n FROM closed) GROUP BY ALL),
     free AS (SELECT stay, day, sum(sum(n)) OVER (PARTITION BY stay ORDER BY day) n FROM (FROM opened_by UNION ALL FROM closed_by) GROUP BY 1, 2)
SELECT q.id, n FROM (SELECT id, arrive, depart - arrive AS stay FROM requests) q ASOF JOIN free f ON f.stay = q.stay AND q.arrive >= f.day WHERE n > 0;
