CREATE TABLE item (price DECIMAL(10, 2), quantity INT, feed DOUBLE) AS VALUES
  (16.99, 3, 16.99), (64.99, 7, 64.99), (2.25, 1, 1e30);

-- A decimal equals the literal and the DOUBLE that are written the same way.
SELECT price, price = 64.99 AS a, price IN (16.99, 2.251) AS b, price = feed AS c, coalesce(NULL, 64.99, price) = price AS d
FROM item ORDER BY price;
SELECT price FROM item i WHERE NOT EXISTS (SELECT 1 FROM item f WHERE f.feed = i.price);

-- Arithmetic on decimals, integers and literals is exact, and its result is a DOUBLE.
SELECT price * 0.1 AS a, quantity * 0.1 AS b, round(price * 1.18, 2) AS c, price % 0.1 AS d, arrow_typeof(price * 0.1) AS e
FROM item ORDER BY price;
SELECT sum(price * 0.1) AS total, round(1.005, 2) AS rounded, CAST(1.005 AS DECIMAL(4, 2)) AS stored FROM item;
SELECT round(gross, 2) AS gross FROM (SELECT price * 1.18 AS gross FROM item) ORDER BY 1;

-- A DOUBLE that was asked for stays one.
SELECT CAST(quantity AS DOUBLE) * 0.1 AS a FROM item WHERE quantity = 3;

-- A literal keeps all its digits on the way to a decimal.
CREATE TABLE ledger (x DECIMAL(20, 2));
INSERT INTO ledger VALUES (123456789012345678.91), (-123456789012345678.91);
UPDATE ledger SET x = x + 0.01;
SELECT x, x = 123456789012345678.92 AS a, x = 123456789012345678.93 AS b FROM ledger ORDER BY x;
SELECT -123456789012345678.91;
SELECT CAST(feed AS DECIMAL(10, 2)) FROM item;
SELECT TRY_CAST(feed AS DECIMAL(10, 2)) AS a, CAST('1e2' AS DECIMAL(5, 1)) AS b FROM item ORDER BY price;

-- A rounded decimal keeps its value beside a branch of another scale.
SELECT price + CASE WHEN quantity > 1 THEN round(price, 0) ELSE price END AS a, round(price, 1) = 2.3 % 5 AS b
FROM item ORDER BY price;
