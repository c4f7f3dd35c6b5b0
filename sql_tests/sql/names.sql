-- Two columns that would get one name.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT (SELECT count(*) FROM pet), (SELECT count(*) FROM vet);

-- A column beside its own cast.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
SELECT kg, CAST(kg AS BIGINT) FROM pet;

-- A subquery that would be named like a column.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT owner, (SELECT owner FROM vet WHERE fee = 50) FROM pet;

-- The sides of a set operation match by position.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT id, owner FROM pet UNION ALL SELECT owner, 0 FROM vet;

-- An inner CTE hides an outer one.
WITH x AS (SELECT 1 AS n) SELECT n FROM (WITH x AS (SELECT 2 AS n) SELECT n FROM x) y;

-- A field of a struct is not taken for a column of a table that has the struct's name.
SELECT r.s.v AS field, s.v AS own FROM (VALUES ({'v': 2})) r(s), (VALUES (1)) s(v);
SELECT c.s.v AS field, s.v AS own FROM (VALUES ({'s': {'v': 2}})) r(c), (VALUES (1)) s(v);
-- A schema still comes before a column of its name.
CREATE SCHEMA sales;
CREATE TABLE sales.years AS SELECT 2024 AS year, 7 AS sales;
SELECT sales.years.year, sales.years.sales FROM sales.years;
