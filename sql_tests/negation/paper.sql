-- The worked examples of Zhao, Fan, Ouyang and Koutris, "Conjunctive Queries with Negation and Aggregation".
SET nonesuch.engine = 'linear';

-- Figure 1: skip links over a chain of negated atoms.
CREATE TABLE a (x1 TEXT, x2 TEXT, x3 TEXT) AS VALUES ('a1', 'b1', 'c1'), ('a2', 'b2', 'c2'), ('a3', 'b3', 'c3'), ('a4', 'b3', 'c3');
CREATE TABLE u (x3 TEXT, x4 TEXT) AS VALUES ('c1', 'd1'), ('c1', 'd2'), ('c2', 'd1'), ('c2', 'd3'), ('c2', 'd4'), ('c2', 'd5'),
  ('c3', 'd2'), ('c3', 'd3'), ('c3', 'd4'), ('c3', 'd5');
CREATE TABLE v (x4 TEXT) AS VALUES ('d3');
CREATE TABLE r (x2 TEXT, x3 TEXT, x4 TEXT) AS VALUES ('b3', 'c3', 'd2'), ('b3', 'c3', 'd5');
CREATE TABLE s (x1 TEXT, x2 TEXT, x3 TEXT, x4 TEXT) AS VALUES ('a2', 'b2', 'c2', 'd4'), ('a4', 'b3', 'c3', 'd4');
CREATE VIEW q AS
SELECT DISTINCT a.x1, a.x2, a.x3, u.x4 FROM a JOIN u ON u.x3 = a.x3
WHERE NOT EXISTS (SELECT 1 FROM v WHERE v.x4 = u.x4)
  AND NOT EXISTS (SELECT 1 FROM r WHERE (r.x2, r.x3, r.x4) = (a.x2, a.x3, u.x4))
  AND NOT EXISTS (SELECT 1 FROM s WHERE (s.x1, s.x2, s.x3, s.x4) = (a.x1, a.x2, a.x3, u.x4));
EXPLAIN SELECT * FROM q;
SELECT * FROM q;

-- Figure 3: negative factors with defaults, summed over x3.
CREATE TABLE r1 (x1 TEXT) AS VALUES ('b1'), ('b2');
CREATE TABLE r2 (x2 TEXT) AS VALUES ('a1'), ('a2'), ('a3'), ('a4');
CREATE TABLE r3 AS SELECT value AS x3, 1 AS w FROM generate_series(1, 15);
CREATE TABLE r23 (x2 TEXT, x3 INT, w INT) AS VALUES ('a1', 3, 2), ('a1', 9, 2), ('a2', 6, 3), ('a2', 11, 3), ('a3', 8, 4);
CREATE TABLE r123 (x1 TEXT, x2 TEXT, x3 INT, w INT) AS VALUES ('b1', 'a1', 4, 5), ('b1', 'a1', 15, 5), ('b2', 'a2', 3, 6), ('b2', 'a2', 12, 6);
CREATE VIEW phi AS
SELECT r1.x1, r2.x2, coalesce(r123.w, r23.w, r3.w) AS w FROM r1 CROSS JOIN r2 CROSS JOIN r3
LEFT JOIN r23 ON r23.x2 = r2.x2 AND r23.x3 = r3.x3
LEFT JOIN r123 ON r123.x1 = r1.x1 AND r123.x2 = r2.x2 AND r123.x3 = r3.x3;
EXPLAIN SELECT x1, x2, sum(w) FROM phi GROUP BY x1, x2;
-- The integer sum subtracts; the float sum takes range sums.
SELECT x1, x2, sum(w), sum(w * 1.0) AS by_ranges, max(w) FROM phi GROUP BY x1, x2;
