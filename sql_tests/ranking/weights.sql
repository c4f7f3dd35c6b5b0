-- The weights are so far apart that a sample is all but sure to have the heaviest rows first.
CREATE TABLE users AS SELECT value AS id FROM range(3);
CREATE TABLE items AS SELECT value AS id, power(1e20, value) AS weight FROM range(5);
CREATE TABLE seen AS SELECT * FROM (VALUES (1, 4), (1, 2), (2, 1), (2, 2), (2, 3), (2, 4)) t(u, i);
CREATE VIEW unseen AS SELECT u.id AS u, i.id AS i, i.weight FROM users u, items i
WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.u = u.id AND s.i = i.id);

EXPLAIN SELECT u, i FROM unseen QUALIFY row_number() OVER (PARTITION BY u ORDER BY -ln(random()) / weight) <= 2;
SELECT u, row_number() OVER (PARTITION BY u ORDER BY -ln(random()) / weight) AS place, i FROM unseen
QUALIFY place <= 2 ORDER BY u, place;
SELECT i FROM unseen ORDER BY ln(1 - random()) / weight DESC LIMIT 4;
SELECT i FROM (SELECT DISTINCT i, weight FROM unseen) ORDER BY -ln(random()) / weight LIMIT 3;

-- In the other direction the key is no sample by weight, and the lightest rows come first.
SELECT i FROM unseen ORDER BY -ln(random()) / weight DESC LIMIT 3;

-- A negative weight makes the key negative, so its rows come first. A NULL weight makes the key NULL.
SELECT i FROM unseen ORDER BY -ln(random()) / CASE WHEN i = 1 THEN -1 ELSE weight END LIMIT 3;
SELECT i FROM unseen ORDER BY -ln(random()) / nullif(weight, 1) NULLS FIRST LIMIT 4;

-- An exponent of zero makes the key 1. That is what the division of two integers gives here.
SELECT i FROM unseen ORDER BY pow(random(), 1 / CASE WHEN i = 3 THEN 2 ELSE 1 END) DESC LIMIT 2;

-- Each of 200 groups has 3 rows left of 100, and asks for more. Many of the groups are split between two batches.
SET datafusion.execution.batch_size = 7;
CREATE TABLE crowd AS SELECT value AS u FROM range(200);
CREATE TABLE stock AS SELECT value AS i, 1 + value % 5 AS w FROM range(100);
CREATE TABLE taken AS SELECT u, i FROM crowd, stock WHERE (u + i) % 100 >= 3;
SELECT count(*) AS n, count(DISTINCT 100 * u + i) AS pairs, count(*) FILTER (WHERE (u + i) % 100 >= 3) AS excluded
FROM (SELECT a.u, b.i FROM crowd a, stock b WHERE NOT EXISTS (SELECT 1 FROM taken t WHERE t.u = a.u AND t.i = b.i)
      QUALIFY row_number() OVER (PARTITION BY a.u ORDER BY -ln(random()) / b.w) <= 10);
