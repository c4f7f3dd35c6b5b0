.open ../../catalog
SET nonesuch.engine = 'linear';

-- Each customer's last purchase, with a tie-break written as a row.
SELECT a.customer, a.product FROM purchases a
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = a.customer AND (b.day, b.product) > (a.day, a.product));

-- Intervals may overlap, be empty or inverted, or have a NULL end. A NULL is outside them all.
CREATE TABLE busy (room INT, arrive INT, depart INT) AS VALUES (1, 1, 4), (1, 3, 6), (1, 8, 8), (2, 7, 2), (2, 5, NULL), (2, 0, 2);
CREATE TABLE stays (arrive INT, depart INT) AS VALUES (0, 1), (1, 3), (5, 9), (6, 8), (NULL, 4);
EXPLAIN SELECT s.arrive, count(*) AS free FROM range(1, 4) r, stays s
WHERE NOT EXISTS (SELECT 1 FROM busy b WHERE b.room = r.value AND b.arrive < s.depart AND s.arrive < b.depart) GROUP BY 1;
SELECT s.arrive, count(*) AS free FROM range(1, 4) r, stays s
WHERE NOT EXISTS (SELECT 1 FROM busy b WHERE b.room = r.value AND b.arrive < s.depart AND s.arrive < b.depart) GROUP BY 1;

-- Two negations on the same room and day are one set of gaps.
SELECT r.value AS room, count(*) AS idle FROM range(1, 4) r, range(10) d
WHERE NOT EXISTS (SELECT 1 FROM busy b WHERE b.room = r.value AND d.value >= b.arrive AND d.value < b.depart)
  AND NOT EXISTS (SELECT 1 FROM range(1, 3) closed WHERE closed.value = r.value AND d.value > closed.value + 7) GROUP BY 1;

-- Scalar subqueries: a running count, the next value, and the value in force.
SELECT p.price, (SELECT count(*) FROM products q WHERE q.price < p.price) AS cheaper,
       (SELECT min(q.price) FROM products q WHERE q.price > p.price) AS next,
       (SELECT q.name FROM products q WHERE q.price < p.price ORDER BY q.price DESC LIMIT 1) AS before
FROM products p;

-- Of a join in a subquery only the extreme value of each key is compared. That is the extreme in the order of `<`, which
-- puts a NaN whose sign bit is set below every number.
CREATE TABLE limits AS SELECT 1 AS k, 5.0::DOUBLE AS x;
CREATE TABLE links AS SELECT 1 AS k, 1 AS j;
CREATE TABLE readings (j INT, x DOUBLE) AS VALUES (1, -('NaN'::DOUBLE)), (1, 7), (1, NULL);
SELECT count(*) AS with_greater FROM limits o WHERE EXISTS (SELECT 1 FROM links a, readings b WHERE a.j = b.j AND a.k = o.k AND b.x > o.x);
SELECT count(*) AS with_less FROM limits o WHERE EXISTS (SELECT 1 FROM links a, readings b WHERE a.j = b.j AND a.k = o.k AND b.x < o.x);
