-- The forms of statement that users of DuckDB and PostgreSQL type.
.format csv
CREATE TEMP TABLE stock (id INT NOT NULL, item TEXT DEFAULT 'unnamed', units INT DEFAULT 7,);
CREATE TEMP VIEW IF NOT EXISTS items AS FROM stock ORDER BY id;
CREATE VIEW IF NOT EXISTS items AS SELECT 'not this one';

INSERT INTO stock VALUES (1, DEFAULT, 1), (2, 'lamp', DEFAULT);
INSERT INTO stock (units, id) VALUES (DEFAULT, 3);
INSERT INTO stock BY NAME SELECT 'rug' AS "Item", 4 AS ID;
WITH more AS (SELECT 5 AS id) INSERT INTO stock (id) FROM more;
-- The inner VALUES keeps its own types.
INSERT INTO stock (id, units) SELECT a * 4, b FROM (VALUES (1.5, 0)) v(a, b);
INSERT INTO stock DEFAULT VALUES;
INSERT INTO stock BY NAME SELECT 9 AS number;
FROM items;

-- A row with several matches is changed once.
CREATE TABLE sold AS FROM (VALUES (2, 1), (2, 1), (3, 4), (9, 9)) v(id, units);
UPDATE stock s SET UNITS = s.units - sold.units FROM sold WHERE s.id = sold.id;
UPDATE stock SET (item, units) = ('bed', DEFAULT) WHERE id = 1;
WITH names(id, name) AS (VALUES (3, 'cot')) UPDATE stock SET item = name FROM names JOIN sold USING (id) WHERE stock.id = names.id;
UPDATE stock SET units = units FROM sold;
FROM items;

DELETE FROM stock USING sold WHERE id = 2;
DELETE FROM stock USING sold, range(2) WHERE stock.id = sold.id;
WITH last AS (SELECT max(id) FROM stock) DELETE FROM stock WHERE id IN (FROM last);
FROM items;
TRUNCATE stock;
FROM items;

-- A column is NOT NULL only if it was declared so.
SELECT 1 AS a, 'x' AS b INTO copied UNION ALL SELECT 2, 'y';
UPDATE copied SET b = NULL WHERE a = 2;
INSERT INTO copied (b) VALUES ('z');
FROM copied ORDER BY a;
SELECT count(*) AS n FROM range(5) WHERE value NOT IN (SELECT a FROM copied);
CREATE TABLE strict (a INT NOT NULL) AS SELECT a FROM copied;
CREATE TABLE strict (a INT NOT NULL) AS SELECT a FROM copied WHERE a > 0;
INSERT INTO strict VALUES (NULL);

SHOW TimeZone;
SET TIME ZONE 'america/new_york';
SHOW TIME ZONE;
SET TimeZone = -7;
SHOW datafusion.execution.time_zone;
SET TimeZone TO 'Mars/Olympus';
SET datafusion.execution.time_zone = 'noon';
SET TIME ZONE DEFAULT;
SHOW timezone;
SET threads = 1025;
SET SESSION memory_limit = '1GiB';
SHOW nonesuch.memory_limit;
