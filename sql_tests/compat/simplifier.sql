CREATE TABLE t (id INT NOT NULL, i INT, s TEXT, f DOUBLE, price DECIMAL(5, 2) NOT NULL);
INSERT INTO t VALUES (1, 0, 'a', CAST('-0.0' AS DOUBLE), 1.5), (2, 2, 'a\b', 1, 2), (3, NULL, NULL, NULL, 0.25);

-- The side that a literal is on, and the sign of a zero, make no contradiction.
SELECT id FROM t WHERE s = 'a' AND 'a' = s;
SELECT id FROM t WHERE f = 0 AND f = CAST('-0.0' AS DOUBLE) AND f IN (0, 5, 6, 7);

-- Nor does a literal that takes the place of a column as the filter moves down.
SELECT id FROM (SELECT *, 0 AS zero FROM t) WHERE i >= 0 AND zero < i;
SELECT count(*) FROM (SELECT *, CAST(NULL AS INT) AS nothing FROM t) WHERE i > nothing AND i > 0;

-- NULL stays NULL, a decimal keeps its fraction, and a backslash is a character.
SELECT id, i ^ i AS xor, s ~ '.*' AS anything, s ~ 'a\\b' AS backslash, price % 1 AS cents, price * 0 AS free
FROM t ORDER BY id;

-- `array_has` is false for a missing value, where `= ANY` is unknown.
SELECT id, array_has([i, 1], 2) AS computed, array_has([NULL, 1], i) AS constant, i = ANY([NULL, 2]) AS any
FROM t ORDER BY id;

-- A scalar subquery without a row is NULL, also as the only item of a list.
SELECT id FROM t WHERE (i IN (CAST((SELECT i FROM t WHERE id > 5) AS INT))) IS NULL ORDER BY id;

-- A constant is added to each value, and not to the sum.
SELECT sum(x + CAST('-1e16' AS DOUBLE)) AS a, sum(x + 1) > 0 AS b
FROM (SELECT CAST('1e16' AS DOUBLE) + 2 * value AS x FROM range(3));

-- The rows are the same without the optional rewrites.
SET nonesuch.optional_rewrites = false;
SELECT coalesce(i, -1) AS i, now() IS NOT NULL AS timed FROM t WHERE id BETWEEN 2 AND 1 + 2 ORDER BY 1;
SET nonesuch.optional_rewrites = 'sometimes';
