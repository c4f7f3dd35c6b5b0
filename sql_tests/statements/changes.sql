CREATE TABLE stock (id INT NOT NULL, item TEXT DEFAULT 'unnamed', units INT);
INSERT INTO stock VALUES (1, 'desk', 4), (2, 'lamp', 0), (3, 'lamp', NULL), (4, 'rug', 2), (5, 'sofa', 1);
CREATE TABLE sold (id INT, units INT);
INSERT INTO sold VALUES (1, 1), (1, 2), (2, 5), (3, 1), (4, 1), (NULL, 9);

-- None of these changes a row.
DELETE FROM stock WHERE 1 = 0;
DELETE FROM stock WHERE id = 1 AND id = 2;
DELETE FROM stock WHERE id NOT IN (SELECT id FROM sold);
UPDATE stock SET units = 0 WHERE NULL;
UPDATE stock SET units = 8 / units;
UPDATE stock SET id = units;
INSERT INTO stock VALUES (6, 'bed', 1), (NULL, 'cot', 1);
SELECT * FROM stock;

-- SET is computed only for the rows that pass, from their old values.
UPDATE stock SET units = 8 / units, id = id + units - units WHERE units <> 0;
UPDATE stock SET units = coalesce(units, 0);
SELECT * FROM stock;

-- Subqueries, which read the table as it was. Its rows keep their order.
DELETE FROM stock WHERE NOT EXISTS (SELECT 1 FROM sold WHERE sold.id = stock.id);
DELETE FROM stock AS later WHERE EXISTS (SELECT 1 FROM stock WHERE stock.item = later.item AND stock.id < later.id);
UPDATE stock s SET units = units - (SELECT sum(units) FROM sold WHERE id = s.id) WHERE id IN (SELECT id FROM sold WHERE units < 5);
INSERT INTO stock (id, units) VALUES ((SELECT max(id) + 1 FROM stock), 1), (9, (SELECT count(*) FROM stock));
SELECT * FROM stock;

PREPARE remove(INT) AS DELETE FROM stock s WHERE s.id = $1;
EXECUTE remove(9);
DELETE FROM stock WHERE id < 3 LIMIT 1;
SELECT count(*) FROM stock;
TRUNCATE stock;
SELECT count(*) FROM stock;

-- A volatile condition is drawn once for each row, so a row changes in both columns or in neither.
CREATE TABLE coins AS SELECT 0 AS a, 0 AS b FROM range(1000);
UPDATE coins SET a = 1, b = 1 WHERE random() < 0.5;
SELECT a, b, count(*) > 300 AS about_half FROM coins GROUP BY a, b ORDER BY a;

CREATE VIEW heads AS SELECT * FROM coins WHERE a = 1;
DELETE FROM heads;

-- If a column is set twice, the last value counts.
CREATE TABLE set_twice (x INT) AS VALUES (0);
UPDATE set_twice SET x = 1, x = 2;
SELECT x FROM set_twice;
