-- Shapes that are no atoms, and that DataFusion alone refuses or gets wrong.
CREATE TABLE hive (id INT, frames INT) AS VALUES (1, 8), (2, 10), (3, NULL);
CREATE TABLE visit (hive INT, kg INT) AS VALUES (1, 9), (1, 4), (1, 4), (2, NULL), (NULL, 20);

EXPLAIN SELECT id, (SELECT count(*) FROM visit WHERE hive = id) AS visits FROM hive;
SELECT id, (SELECT count(*) FROM visit WHERE hive = id) AS visits,
  (SELECT CASE WHEN max(kg) > 5 THEN 'good' ELSE 'poor' END FROM visit WHERE hive = id) AS verdict,
  (SELECT kg FROM visit WHERE hive = id ORDER BY kg LIMIT 1) AS least,
  id NOT IN (SELECT hive FROM visit) AS unvisited
FROM hive;
SELECT id, (SELECT kg FROM visit WHERE hive = id) FROM hive;

SELECT id FROM hive WHERE frames = 10 OR id NOT IN (SELECT hive FROM visit);
SELECT id FROM hive WHERE id NOT IN (SELECT hive FROM visit WHERE kg < frames);
SELECT id FROM hive WHERE frames > ALL (SELECT kg FROM visit WHERE hive = id);
SELECT id FROM hive WHERE NOT EXISTS (SELECT count(*) FROM visit WHERE hive = id HAVING count(*) < 2);
SELECT id FROM hive WHERE NOT EXISTS (SELECT 1 FROM visit WHERE hive = id LIMIT 1 OFFSET 2);
SELECT id FROM hive h WHERE EXISTS (SELECT 1 FROM visit v LEFT JOIN hive g ON g.id = v.hive AND g.id = h.id WHERE v.kg = 9 AND g.frames IS NULL);
SELECT id FROM hive h WHERE EXISTS (SELECT 1 FROM visit v WHERE v.kg > (SELECT sum(kg) FROM visit WHERE hive = h.id));
SELECT id FROM hive ORDER BY (SELECT count(*) FROM visit WHERE hive = id), id;
SELECT id, best.kg FROM hive LEFT JOIN LATERAL (SELECT DISTINCT kg FROM visit WHERE hive = id AND kg > 0 ORDER BY kg DESC LIMIT 2) best ON true;

-- Set operations count copies, and their sides may repeat a name.
SELECT hive FROM visit EXCEPT ALL SELECT id FROM hive;
SELECT kg FROM visit INTERSECT ALL VALUES (4), (4), (4), (NULL), (7);
SELECT a.id, b.id FROM hive a, hive b WHERE a.id < 3 EXCEPT SELECT a.hive, b.hive FROM visit a, visit b;

-- Rows compare by three-valued logic.
SELECT (1, NULL) IN ((1, 2), (3, 4)) AS unknown, (1, NULL) NOT IN ((2, 2)) AS yes, (1, 2) < (1, 3) AS less;
SELECT id FROM hive WHERE NOT frames IS DISTINCT FROM 8 AND id = 1 OR id = 3;

-- A name that two inner tables have is not taken from the outer query.
SELECT id FROM hive WHERE EXISTS (SELECT 1 FROM hive a, hive b WHERE frames = 8);

-- A scalar subquery with no row is NULL, even of a NOT NULL column.
CREATE TABLE sure (a INT NOT NULL) AS VALUES (1), (2);
SELECT (SELECT a FROM sure WHERE a > 9) IS NULL AS yes, (SELECT a FROM sure WHERE a > 9) AS nothing;
SELECT count(*) AS none FROM sure WHERE (SELECT a FROM sure WHERE a > 9) NOT IN (SELECT a FROM sure);
SELECT count(*) AS none FROM sure WHERE a NOT IN (SELECT 7 UNION ALL SELECT (SELECT a FROM sure WHERE a > 9));
SELECT count(*) AS none FROM (SELECT (SELECT a FROM sure WHERE a > 9) AS v) WHERE EXISTS (SELECT 1 FROM sure WHERE v NOT IN (SELECT a FROM sure));
SELECT count(*) AS two, count(v) AS none FROM (SELECT (SELECT y.a FROM sure y WHERE y.a = x.a + 5) AS v FROM sure x);

-- A column that USING merges can be an outer reference.
SELECT a FROM sure x JOIN sure y USING (a) WHERE EXISTS (SELECT 1 FROM visit WHERE kg = a * 2);

-- EXISTS needs no column, but a value does.
SELECT id FROM hive WHERE NOT EXISTS (SELECT FROM visit WHERE hive = id);
SELECT (SELECT FROM visit WHERE hive = id) FROM hive;
