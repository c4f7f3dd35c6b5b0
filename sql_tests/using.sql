-- USING and NATURAL. Plain chains are compared with SQLite in tests/oracle/merging.rs.
CREATE TABLE a (id INT, x TEXT) AS VALUES (1, 'a1'), (2, 'a2');
CREATE TABLE b ("ID" INT, y TEXT) AS VALUES (2, 'b2'), (3, 'b3');
CREATE TABLE c (id INT, z TEXT) AS VALUES (3, 'c3'), (4, 'c4');

-- The merged column is never the NULL of a side without a match, whatever the tables are called.
SELECT * FROM c LEFT JOIN a USING (id);
SELECT id, a.id, b.* FROM a RIGHT JOIN b USING (id);
SELECT x, z FROM a FULL JOIN b USING (id) FULL JOIN c USING (id) ORDER BY id DESC;
FROM a NATURAL FULL JOIN b;
SELECT t.id FROM (a FULL JOIN c USING (id)) t;
SELECT * FROM a FULL JOIN (b FULL JOIN c USING (id)) USING (id);

-- Wildcards keep their options, and may meet the same name again.
SELECT * EXCLUDE (id, y) FROM a FULL JOIN b USING (id);
SELECT * REPLACE (id * 10 AS id, upper(z) AS z) FROM a FULL JOIN c USING (id);
SELECT *, c.id FROM a FULL JOIN c USING (id);
SELECT x, * FROM a;
SELECT * FROM a RIGHT JOIN b USING (id) JOIN c ON c.z = 'c4';

-- Tables without a name or without known columns, and sides that are not in the result.
SELECT * FROM range(2) FULL JOIN range(1, 3) USING (value);
SELECT * FROM (VALUES (1), (2)) NATURAL RIGHT JOIN (VALUES (2), (5));
SELECT * FROM a ANTI JOIN b USING (id) FULL JOIN c USING (id);
SELECT * FROM a RIGHT SEMI JOIN b USING (id);
SELECT table_name FROM information_schema.tables JOIN information_schema.columns USING (table_name) WHERE column_name = 'z';
SELECT count(*) FROM (SELECT x FROM a) NATURAL JOIN (SELECT y FROM b);

SELECT * ILIKE 'x' FROM a;
SELECT * FROM a JOIN b USING (x);
SELECT * FROM a JOIN b ON true JOIN c USING (id);
SELECT id FROM a JOIN b USING (id), c;
SELECT * FROM a NATURAL JOIN information_schema.tables;
