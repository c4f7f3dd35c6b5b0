CREATE TABLE person (id INT, town INT) AS VALUES (1, 1), (2, 1), (3, 2), (NULL, 2);
CREATE TABLE item (id INT, price INT) AS VALUES (10, 5), (20, 7), (NULL, 4);
CREATE TABLE bought (person INT, item INT) AS VALUES (1, 10), (1, 10), (1, 20), (2, 10), (2, NULL), (NULL, 20);
SET nonesuch.engine = 'linear';

-- NOT IN is three negated atoms: a match, a NULL on the right, a NULL on the left.
EXPLAIN SELECT p.id, count(*) FROM person p, item i WHERE i.id NOT IN (SELECT item FROM bought WHERE person = p.id) GROUP BY p.id;
SELECT p.id, count(*) FROM person p, item i WHERE i.id NOT IN (SELECT item FROM bought WHERE person = p.id) GROUP BY p.id;
SELECT p.id, count(*) FROM person p, item i WHERE i.id <> ALL (SELECT item FROM bought WHERE person = p.id) GROUP BY p.id;
SELECT p.id, i.id FROM person p, item i WHERE (p.id, i.id) NOT IN (SELECT person, item FROM bought);
SELECT p.id, count(*) FROM person p, item i WHERE i.id IN (SELECT item FROM bought WHERE person = p.id) GROUP BY p.id;

-- An outer NULL survives these three.
SELECT p.id, count(*) FROM person p CROSS JOIN item i LEFT JOIN bought b ON b.person = p.id AND b.item = i.id WHERE b.item IS NULL GROUP BY p.id;
SELECT p.id, count(*) FROM person p CROSS JOIN item i ANTI JOIN bought b ON b.person = p.id AND b.item = i.id GROUP BY p.id;
SELECT p.id, count(*) FROM bought b RIGHT ANTI JOIN (person p CROSS JOIN item i) ON b.person = p.id AND b.item = i.id GROUP BY p.id;
SELECT p.id FROM person p SEMI JOIN bought b ON b.person = p.id;

SELECT p.id, count(*) FROM person p, item i
WHERE NOT EXISTS (SELECT 1 FROM bought b WHERE b.person IS NOT DISTINCT FROM p.id AND b.item IS NOT DISTINCT FROM i.id) GROUP BY p.id;
SELECT p.id, count(*) FROM person p, person q WHERE p.id <> q.id GROUP BY p.id;
SELECT count(*) FROM person p, item i WHERE NOT EXISTS (SELECT 1 FROM bought b WHERE b.person = p.id OR b.item = i.id);

-- LEFT JOIN is a negative factor whose default is the row of NULLs.
SELECT p.id, count(*), count(b.item), sum(CASE WHEN b.item IS NULL THEN i.price ELSE 0 END) AS to_pay
FROM person p CROSS JOIN item i LEFT JOIN bought b ON b.person = p.id AND b.item = i.id GROUP BY p.id;
SELECT p.town, count(*), count(b.item), count(q.id) FROM person p
LEFT JOIN bought b ON b.person = p.id LEFT JOIN person q ON q.town = p.town GROUP BY p.town;
SELECT count(DISTINCT p.town) AS towns, count(DISTINCT i.id) AS items FROM person p, item i
WHERE NOT EXISTS (SELECT 1 FROM bought b WHERE b.person = p.id AND b.item = i.id);

-- Division, three ways. The outer table is named like a column of the inner one.
EXPLAIN SELECT id FROM person WHERE NOT EXISTS (
  SELECT 1 FROM item WHERE price > 4 AND NOT EXISTS (SELECT 1 FROM bought WHERE bought.person = person.id AND bought.item = item.id));
SELECT id FROM person WHERE NOT EXISTS (
  SELECT 1 FROM item WHERE price > 4 AND NOT EXISTS (SELECT 1 FROM bought WHERE bought.person = person.id AND bought.item = item.id));
SELECT id FROM person p WHERE NOT EXISTS (SELECT id FROM item WHERE price > 4 EXCEPT SELECT item FROM bought WHERE person = p.id);
-- Person 2 bought something unknown, so NOT IN finds nothing surely missing.
SELECT id FROM person p WHERE NOT EXISTS (SELECT 1 FROM item WHERE price > 4 AND id NOT IN (SELECT item FROM bought WHERE person = p.id));
