-- An aggregate of outer columns alone belongs to the outer query.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT (SELECT max(p.kg) FROM vet WHERE fee = 50) FROM pet p;

-- So it does in HAVING.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT owner FROM pet p GROUP BY owner HAVING NOT EXISTS (SELECT 1 FROM vet v WHERE v.fee > 6 * sum(p.kg));

-- count(v.*) leaves out the rows without a match.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.id, count(v.*) FROM pet p LEFT JOIN vet v ON p.owner = v.owner GROUP BY p.id;

-- IN inside an aggregate.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT sum(CASE WHEN owner IN (SELECT owner FROM vet) THEN 1 ELSE 0 END) FROM pet;

-- EXISTS as a window's partition.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT id, sum(kg) OVER (PARTITION BY EXISTS (SELECT 1 FROM vet WHERE fee > 60)) FROM pet;

-- IN in the ON of a FULL JOIN.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.id, v.fee FROM pet p FULL JOIN vet v ON p.owner = v.owner AND p.id IN (SELECT id FROM pet WHERE kg > 5);

-- A subquery in VALUES.
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
INSERT INTO vet VALUES ((SELECT max(owner) + 10 FROM vet), 5);
SELECT owner, fee FROM vet;

-- A LIMIT sees the order of its CTE.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
WITH heavy AS (SELECT id, kg FROM pet ORDER BY kg DESC) SELECT id FROM heavy LIMIT 1;

-- MATERIALIZED is accepted.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
WITH x AS MATERIALIZED (SELECT id FROM pet) SELECT count(*) FROM x;

-- A position inside ROLLUP.
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT owner, count(*) FROM vet GROUP BY ROLLUP (1);

-- ARRAY of a subquery.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT id, array_length(ARRAY(SELECT fee FROM vet WHERE vet.owner = pet.owner), 1) FROM pet WHERE id = 1;

-- The year 9999 compares with any timestamp.
SELECT CAST(TIMESTAMP '9999-12-31 00:00:00' AS DATE);

-- The hash functions are there.
SELECT md5('pet');

-- The dialect is the one that was set.
SET datafusion.sql_parser.dialect = 'postgresql';
SELECT 2 ^ 3;
