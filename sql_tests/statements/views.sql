-- A view or a prepared statement reads its tables as they are now.
CREATE TABLE prices AS SELECT 1 AS price;
CREATE VIEW doubled AS SELECT price * 2 AS price FROM prices;
CREATE VIEW total AS SELECT sum(price) AS total FROM doubled;
PREPARE above(INT) AS SELECT price FROM doubled WHERE price > $1;
CREATE OR REPLACE TABLE prices AS SELECT 'new' AS note, 2.5 AS price;
SELECT * FROM total;
EXECUTE above(0);

-- The CTEs of the statement that reads a view hide none of the view's tables.
WITH prices AS (SELECT 100 AS price) SELECT * FROM total, prices;
SELECT table_name, total FROM information_schema.views, total WHERE definition IS NOT NULL ORDER BY 1;

-- A cycle is refused, and the old view stays.
CREATE OR REPLACE VIEW doubled AS SELECT total AS price FROM total;
SELECT * FROM total;

-- A view whose table is gone fails until it is back, and can be replaced or dropped.
DROP TABLE prices;
SELECT * FROM total;
EXECUTE above(0);
CREATE OR REPLACE VIEW doubled AS SELECT 7 AS price;
SELECT * FROM total;
DROP VIEW doubled;
DROP VIEW total;

CREATE SCHEMA shop;
CREATE TABLE shop.prices AS SELECT 1 AS price;
CREATE VIEW shop.cheapest AS SELECT min(price) AS price FROM shop.prices;
CREATE OR REPLACE TABLE shop.prices AS SELECT 3 AS price;
SELECT * FROM shop.cheapest;
