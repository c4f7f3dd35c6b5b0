-- A product of differences is not multiplied out in floats.
CREATE OR REPLACE TABLE predicted (trip TEXT, t DOUBLE);
CREATE OR REPLACE TABLE actual (trip TEXT, t DOUBLE);
INSERT INTO predicted VALUES ('a', 1700000010), ('b', 1700000100), ('c', 1700000207);
INSERT INTO actual VALUES ('a', 1700000013), ('b', 1700000096), ('c', 1700000200);
SELECT sum((p.t - a.t) * (p.t - a.t)) FROM predicted p JOIN actual a ON a.trip = p.trip;

-- A cast to DOUBLE stays above an exact subtraction.
CREATE OR REPLACE TABLE a (x BIGINT);
CREATE OR REPLACE TABLE b (y BIGINT);
INSERT INTO a VALUES (1700000000000000001), (1700000000000000102);
INSERT INTO b VALUES (1700000000000000000), (1700000000000000000);
SELECT max(CAST(a.x - b.y AS DOUBLE)), min((a.x - b.y) * 0.001) FROM a, b;

-- Only each row's value has to fit.
CREATE OR REPLACE TABLE a (x BIGINT);
CREATE OR REPLACE TABLE b (y BIGINT);
INSERT INTO a VALUES (1700000000001), (1700000000005);
INSERT INTO b VALUES (1700000000000), (1700000000002);
SELECT max((a.x - b.y) * 10000000) FROM a, b;

-- NaN is above every number.
CREATE OR REPLACE TABLE a (x DOUBLE);
CREATE OR REPLACE TABLE b (y DOUBLE);
INSERT INTO a VALUES (1), (2), (CAST('NaN' AS DOUBLE));
INSERT INTO b VALUES (-1), (-3);
SELECT min(a.x * b.y) FROM a, b;

-- Opposite infinities make NaN in one row, and leave the others alone.
CREATE OR REPLACE TABLE a (x DOUBLE);
CREATE OR REPLACE TABLE b (y DOUBLE);
INSERT INTO a VALUES (-CAST('inf' AS DOUBLE)), (5);
INSERT INTO b VALUES (CAST('inf' AS DOUBLE)), (CAST('inf' AS DOUBLE));
SELECT min(a.x + b.y) FROM a, b;

-- A NaN that arithmetic makes is above every number too.
CREATE OR REPLACE TABLE a (x DOUBLE);
CREATE OR REPLACE TABLE b (y DOUBLE);
INSERT INTO a VALUES (0), (1);
INSERT INTO b VALUES (3), (2);
SELECT max(least(a.x / a.x, b.y)) FROM a, b;
