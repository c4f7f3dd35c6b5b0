-- Each group has its own bound on the rank. User 7 is there twice, with two different quotas.
CREATE TABLE users AS SELECT * FROM (VALUES
  (1, 2), (2, 0), (3, -1), (4, NULL), (5, 9000000000000000000), (6, 1), (7, 1), (7, 4)) t(id, quota);
CREATE TABLE items AS SELECT value AS id, value / 2 AS price FROM range(6);
CREATE TABLE seen AS SELECT * FROM (VALUES (1, 0), (5, 3), (6, 0), (6, 1), (6, 2), (6, 3), (6, 4), (6, 5)) t(u, i);
CREATE VIEW unseen AS SELECT u.id AS u, u.quota, i.id AS i, i.price FROM users u, items i
WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.u = u.id AND s.i = i.id);

EXPLAIN SELECT u, i FROM unseen QUALIFY row_number() OVER (PARTITION BY u ORDER BY i, quota) <= quota;
SELECT u, quota, i FROM unseen QUALIFY row_number() OVER (PARTITION BY u ORDER BY i, quota) <= quota ORDER BY ALL;

-- The filter may be outside a derived table, and the bound may be strict or have a fraction.
SELECT who, count(*), max(place) FROM (
  SELECT u AS who, quota * 1.5 AS most, rank() OVER (PARTITION BY u ORDER BY price) AS place FROM unseen)
WHERE most > place GROUP BY 1 ORDER BY 1;

-- The bound may come from the ranked table, or stand beside a constant one.
SELECT u, i FROM unseen WHERE u < 3 QUALIFY row_number() OVER (PARTITION BY u ORDER BY i DESC) <= price + 1 ORDER BY ALL;
SELECT u, count(*) FROM (SELECT *, dense_rank() OVER (PARTITION BY u ORDER BY price) AS place FROM unseen)
WHERE place <= quota AND place <= 2 GROUP BY 1 ORDER BY 1;

-- A bound that fails only on rows that are filtered out raises no error.
SELECT u, count(*) FROM (
  SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY u ORDER BY i, quota) AS place FROM unseen) WHERE quota <> 0)
WHERE place <= 4 / quota GROUP BY 1 ORDER BY 1;

-- The size of a sample.
SELECT u, count(*), count(DISTINCT i) FROM (
  SELECT u, i FROM unseen WHERE u < 7 QUALIFY row_number() OVER (PARTITION BY u ORDER BY random()) <= 2.0 * quota)
GROUP BY 1 ORDER BY 1;
