-- A condition on a list of the outer query is kept.
CREATE OR REPLACE TABLE post (id INTEGER, tags INTEGER[]);
CREATE OR REPLACE TABLE muted (tag INTEGER, reader INTEGER);
CREATE OR REPLACE TABLE reader (reader INTEGER);
INSERT INTO post VALUES (1, [1, 2]), (2, [3]);
INSERT INTO muted VALUES (1, 1);
INSERT INTO reader VALUES (1), (2);
SELECT p.id, r.reader FROM post p, reader r
WHERE NOT EXISTS (SELECT 1 FROM muted m WHERE m.reader = r.reader AND array_has(p.tags, m.tag));

-- A list ties a subquery to its outer row like any other key.
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
CREATE OR REPLACE TABLE post (id INTEGER, tags INTEGER[]);
INSERT INTO post VALUES (1, ARRAY[1, 2]), (2, ARRAY[1, 3]);
CREATE OR REPLACE TABLE banned (tag INTEGER);
INSERT INTO banned VALUES (2);
SELECT count(*) FROM vet, post p WHERE NOT EXISTS (SELECT 1 FROM banned b WHERE array_has(p.tags, b.tag));

-- So it does under EXCEPT.
CREATE OR REPLACE TABLE vet (owner INTEGER, fee INTEGER);
INSERT INTO vet VALUES (10, 50), (30, 70);
CREATE OR REPLACE TABLE want (tags INTEGER[]);
INSERT INTO want VALUES (ARRAY[1, 2]), (ARRAY[1, 3]);
CREATE OR REPLACE TABLE have (tags INTEGER[]);
INSERT INTO have VALUES (ARRAY[1, 2]);
SELECT count(*) FROM (SELECT owner, tags FROM vet, want EXCEPT SELECT owner, tags FROM vet, have) t;

-- A NULL inside a list is above every value.
CREATE OR REPLACE TABLE k (z INTEGER);
INSERT INTO k VALUES (1), (2), (3);
SELECT max(l)[2] IS NULL FROM (VALUES ([1, 2]), ([1, NULL])) v(l), k;
