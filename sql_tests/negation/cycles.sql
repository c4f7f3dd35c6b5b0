-- Two triangles that share the vertex 1, and one edge off to the side.
CREATE TABLE edge (src INT, dst INT, w INT) AS VALUES
  (1, 2, 1), (2, 3, 2), (3, 1, 3), (1, 4, 10), (4, 5, 20), (5, 1, 30), (5, 6, 100);
CREATE TABLE person AS SELECT value::INT AS id FROM range(1, 7);

-- Each pair of triangles at one vertex: four at the vertex 1, and one at each of the other four.
SELECT a.src, count(*), max(b.w + y.w) FROM edge a, edge b, edge c, edge x, edge y, edge z
WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src AND x.dst = y.src AND y.dst = z.src AND z.dst = x.src AND x.src = a.src
GROUP BY 1 ORDER BY 1;

EXPLAIN SELECT count(*) FROM edge a, edge b, edge c, edge d WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src AND d.dst = a.src;

-- 216 triples, less 3 * 7 * 6 with one edge, plus 3 * 9 with two, less 6 with three.
SELECT count(*) FROM person x, person y, person z
WHERE NOT EXISTS (FROM edge WHERE src = x.id AND dst = y.id) AND NOT EXISTS (FROM edge WHERE src = y.id AND dst = z.id)
  AND NOT EXISTS (FROM edge WHERE src = z.id AND dst = x.id);

-- The terms pass 2^63, though the answer is small. Each of the four people who count 1 leads 5 * 4 triples.
SELECT sum((CASE WHEN x.id = 1 THEN 9000000000000000000 WHEN x.id = 2 THEN -9000000000000000000 ELSE 1 END)::BIGINT) AS total
FROM person x, person y, person z WHERE x.id <> y.id AND y.id <> z.id AND z.id <> x.id;

-- A group whose terms cancel has no rows, and so does not appear. Only the vertices 1 and 5 have two ways on.
SELECT a.dst, count(*) FROM edge a, edge b, edge c
WHERE a.dst = b.src AND a.dst = c.src AND b.dst <> c.dst AND a.src <> b.dst AND a.src <> c.dst GROUP BY 1 ORDER BY 1;

-- Under EXISTS a comparison along a path needs only the least value at its start.
EXPLAIN SELECT c.w FROM edge c WHERE EXISTS (FROM edge a, edge b WHERE a.dst = b.src AND b.dst = c.src AND a.w < c.w);
SELECT c.w FROM edge c WHERE EXISTS (FROM edge a, edge b WHERE a.dst = b.src AND b.dst = c.src AND a.w < c.w) ORDER BY 1;

-- The engine `linear` refuses a cycle, however narrow.
SET nonesuch.engine = 'linear';
SELECT count(*) FROM edge a, edge b, edge c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src;
