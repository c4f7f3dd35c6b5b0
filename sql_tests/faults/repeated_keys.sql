-- A key that is written twice is one column, and takes no aggregate's place.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.id, count(*) FROM pet p, vet v GROUP BY p.id, p.id;

-- The same with no aggregate.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.owner FROM pet p, vet v GROUP BY p.owner, p.owner;
