.open ../../catalog
.tables
.schema PRODUCTS

-- An unquoted name finds a table or column in any letter case.
CREATE TABLE "Wishes" ("customerId" INT, "Product" TEXT);
INSERT INTO wishes (CUSTOMERID, product) VALUES (1, 'desk'), (1, 'lamp'), (5, NULL);
SELECT W.customerid, count(PRODUCT) FROM WISHES w GROUP BY customerId;
UPDATE wishes SET product = 'pillow' WHERE customerid = 5;
DELETE FROM wishes WHERE product = 'desk';
SELECT * FROM wishes;

-- A replacement that fails leaves the table as it was.
CREATE OR REPLACE TABLE wishes AS SELECT 1 / (customerid - 1) FROM wishes;
SELECT count(*) FROM wishes;

PREPARE unbought(INT) AS SELECT count(*) AS n FROM products p WHERE p.id NOT IN (SELECT product FROM purchases WHERE customer = $1);
EXECUTE unbought(4);

SELECT nme FROM customers;
SELECT * FROM custmers;
SELECT 1 FORM customers c;
INSERT INTO regions VALUES ('moon', 99);
SET nonesuch.engine = 'quick';
SET nonesuch.engin = 'auto';
SET nonesuch.engine = 'linear';
RESET nonesuch.engine;
SHOW nonesuch.engine;

.format csv
SELECT NULL AS nothing, '' AS empty, 'a,"b"' AS quoted, -1 AS number;
SELECT id FROM customers WHERE false;
.format spreadsheet
SELECT '=1+1' AS "@name", ' -2' AS spaced, -1 AS number, 'a;=b' AS cut;
.format json
SELECT c.id, p.id, NULL AS nothing FROM customers c, products p WHERE c.id < 3 AND p.id = 1 ORDER BY 1;
.format table
SELECT concat('bell', chr(7), chr(27), '[2J', chr(10)) AS controls;
