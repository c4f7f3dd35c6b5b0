CREATE TABLE days AS SELECT value AS day FROM range(20000);
CREATE TABLE visits AS SELECT value AS day, nullif(value * value % 5003, 1) AS visitor, value % 3 AS site FROM range(20000);

-- COUNT(DISTINCT) under a range counts the values for which some row is in it.
EXPLAIN SELECT d.day, count(DISTINCT v.visitor) FROM days d JOIN visits v ON v.day BETWEEN d.day - 9999 AND d.day GROUP BY 1;
SELECT sum(visitors), sum(today), sum(visits) FROM (
  SELECT d.day, count(DISTINCT v.visitor) AS visitors, count(DISTINCT v.visitor) FILTER (WHERE v.day = d.day) AS today, count(v.day) AS visits
  FROM days d LEFT JOIN visits v ON v.day BETWEEN d.day - 9999 AND d.day GROUP BY 1);

-- A value counts once for a group that has several ranges. A group whose values are all NULL counts none.
CREATE TABLE periods(name TEXT, first INT, last INT) AS VALUES ('twice', 0, 3), ('twice', 2, 5), ('once', 2, 5), ('null', 1, 1), ('never', 9, 0);
SELECT name, count(DISTINCT visitor), sum(DISTINCT visitor) FROM periods JOIN visits ON day BETWEEN first AND last GROUP BY 1 ORDER BY 1;
SELECT name, count(DISTINCT visitor) FROM periods LEFT JOIN visits ON day <= last AND day >= first GROUP BY 1 ORDER BY 1;

-- Keys on both sides of a comparison. Only the pairs that have a row are groups.
SELECT count(*), sum(total) FROM (SELECT d.day, v.site, sum(v.day) AS total FROM days d JOIN visits v ON v.day <= d.day GROUP BY 1, 2);

-- The same under a negation.
CREATE TABLE people AS SELECT value AS id, value % 2 AS team FROM range(5003);
SELECT count(*), sum(absent) FROM (
  SELECT d.day, p.team, count(*) AS absent FROM days d, people p
  WHERE NOT EXISTS (SELECT 1 FROM visits v WHERE v.visitor = p.id AND d.day >= v.day AND d.day < v.day + 100) GROUP BY 1, 2);

-- A key that fails on a row without a match is no error.
CREATE TABLE stock(day INT, size INT) AS VALUES (1, 2), (2, 3), (2, 3), (99, 0);
SELECT last, 6 / size AS share, count(*) FROM periods JOIN stock ON day <= last GROUP BY 1, 2 ORDER BY 1, 2;
SELECT last, count(DISTINCT 6 / size) FROM periods JOIN stock ON day <= last GROUP BY 1 ORDER BY 1;

-- A range may be open at one end, and a FILTER may narrow it.
CREATE TABLE plans(id INT, first INT, last INT) AS VALUES (1, 0, 3), (1, 2, NULL), (2, 4, 5), (3, NULL, NULL);
SELECT d.day, count(DISTINCT p.id) AS active, count(DISTINCT p.id) FILTER (WHERE p.first <= d.day - 2) AS settled
FROM days d LEFT JOIN plans p ON p.first <= d.day AND (p.last IS NULL OR p.last > d.day) WHERE d.day < 6 GROUP BY 1 ORDER BY 1;
