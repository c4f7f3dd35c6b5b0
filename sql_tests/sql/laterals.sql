-- One inside another that reads nothing outside.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT count(*) FROM pet p, LATERAL (SELECT a.id FROM vet v, LATERAL (SELECT id FROM pet q WHERE q.owner = v.owner) a) b;

-- The outer column stands only in a nested subquery.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.id, x.fee FROM pet p, LATERAL (SELECT fee FROM vet v WHERE NOT EXISTS (SELECT 1 FROM pet q WHERE q.id = p.id AND q.owner = v.owner)) x;

-- After both a comma and a JOIN.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.id, v.fee FROM pet p, vet v JOIN LATERAL (SELECT p.owner AS n) x ON x.n = v.owner;

-- An inner name hides an outer one.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
SELECT p.id, y.n FROM pet p, LATERAL (SELECT n FROM pet q, LATERAL (SELECT kg AS n) z WHERE q.id = 1) y;

-- A union without names.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT p.id FROM pet p, LATERAL (SELECT v.owner FROM vet v WHERE v.owner = p.owner UNION ALL SELECT v.fee FROM vet v WHERE v.fee > 10 * p.kg);

-- A series whose ends are outer columns.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
SELECT id, n FROM pet, LATERAL generate_series(1, id) AS g(n) WHERE id < 3;

-- LIMIT NULL sets no bound.
CREATE OR REPLACE TABLE pet (id INTEGER, owner INTEGER, kg INTEGER);
INSERT INTO pet VALUES (1, 10, 4), (2, 10, 9), (3, 20, 6), (4, NULL, 2);
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
SELECT id FROM pet p WHERE EXISTS (SELECT 1 FROM vet v WHERE v.owner = p.owner LIMIT NULL);
