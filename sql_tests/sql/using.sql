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

-- NATURAL sees the columns that the binder will see.
SELECT * FROM a NATURAL JOIN (SELECT DISTINCT(id) FROM a) t;
WITH t AS (FROM a) SELECT * FROM t NATURAL JOIN b;
SELECT * FROM (SELECT id FROM c UNION ALL BY NAME SELECT id, 'b2' AS y FROM a) t NATURAL JOIN b;
SELECT count(*) FROM (SELECT a.id, c.id FROM a, c) t NATURAL JOIN (SELECT a.id, c.id FROM a, c) u;
CREATE SCHEMA other;
CREATE TABLE other.a (id INT, z TEXT) AS VALUES (3, 'c3'), (4, 'other');
SELECT * FROM other.a NATURAL JOIN public.c;

-- The merged column beside the sides' own.
SELECT id, c.id FROM a LEFT JOIN c USING (id) ORDER BY id DESC;
SELECT a.id, id FROM a FULL JOIN c USING (id) ORDER BY id DESC;
SELECT id FROM a RIGHT JOIN c USING (id) WHERE EXISTS (SELECT id FROM range(4) WHERE value = id);

SELECT * ILIKE 'x' FROM a;
SELECT * FROM a JOIN b USING (x);
SELECT * FROM a JOIN b ON true JOIN c USING (id);
SELECT id FROM a JOIN b USING (id), c;
SELECT * FROM a NATURAL JOIN unnest([1]);
SELECT * EXCLUDE (c.id) FROM a JOIN c USING (id);
