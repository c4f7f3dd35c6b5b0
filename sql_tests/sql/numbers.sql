CREATE TABLE person (id INT) AS VALUES (1), (2);
CREATE TABLE bought (person INT, item INT) AS VALUES (1, 1), (1, 2), (2, 1), (2, 2), (2, 4);
CREATE TABLE item (id INT, big BIGINT, x DOUBLE, price DECIMAL(9, 2), divisor INT) AS VALUES
  (1, 9000000000000000000, 1e300, 0.10, 0), (2, 9000000000000000000, CAST('inf' AS DOUBLE), 0.20, 0), (3, 7, 1.5, 19.99, 5), (4, -7, 2.25, 0.01, 4);
CREATE VIEW unbought AS
SELECT p.id, big, x, price, divisor FROM person p, item i WHERE NOT EXISTS (SELECT 1 FROM bought b WHERE b.person = p.id AND b.item = i.id);

-- Excluded rows neither overflow, nor swallow a float, nor divide by zero. A sum of 0 keeps its group.
SELECT id, sum(big), sum(x), sum(price), avg(price), sum(100 / divisor) AS quotients FROM unbought GROUP BY id;
SELECT 100 / divisor AS quotient, count(*) FROM unbought GROUP BY 1;
SELECT id, sum(price * id + 1) AS polynomial, min(price - id) AS least, max(price * -id) AS greatest FROM unbought GROUP BY id;

-- Rows that count do, on every engine.
SELECT sum(big) FROM person, item;
SELECT sum(100 / divisor) FROM person, item;
SELECT sum(big) FROM item;
SELECT id > 0, sum(big) FROM item GROUP BY 1;
SELECT sum(DISTINCT big - id), count(DISTINCT x) FROM item;
SELECT sum(big) OVER (ORDER BY id ROWS 1 PRECEDING) FROM item;
SELECT big + big FROM item;
SELECT sum(CAST('99999999999999999999999999999999999999' AS DECIMAL(38)) - id) FROM person;
SELECT sum(CAST(big AS DECIMAL(38))) FROM person, item;

-- A count is exact or fails, even where a bound on it passes 128 bits.
CREATE TABLE many AS SELECT * FROM range(10000);
SELECT count(*) FROM many a, many b, many c, many d;
SELECT count(*) FROM many a, many b, many c, many d, many e;
SELECT count(*) FROM many a, many b, many c, many d, many e, many f, many g, many h, many i, many j, many k
WHERE a.value = b.value AND b.value = c.value AND c.value = d.value AND d.value = e.value AND e.value = f.value
  AND f.value = g.value AND g.value = h.value AND h.value = i.value AND i.value = j.value;

-- Constants are added as written, and the two zeros are equal.
SELECT count(*) FROM item WHERE price <= 0.09 + 0.01;
SET nonesuch.engine = 'linear';
SELECT x FROM (VALUES (-0.0), (2.5)) a(x) WHERE NOT EXISTS (SELECT 1 FROM (VALUES (0.0)) b(y) WHERE y = x);

-- A window's sum is NULL over no rows, keeps its scale, and stays exact as a decimal passes 64 bits.
SELECT id, sum(id) OVER earlier AS ids, sum(price) OVER earlier AS prices, sum(CAST(big AS DECIMAL(19))) OVER earlier AS bigs
FROM item WINDOW earlier AS (ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) ORDER BY id;

-- An unsigned integer is ordered against a signed one by value, also where neither type holds the other.
CREATE TABLE signs AS SELECT CAST(column1 AS BIGINT UNSIGNED) AS u, CAST(column2 AS BIGINT) AS s
FROM (VALUES ('0', '-1'), ('3', '3'), ('2', '3'), ('9223372036854775808', '9223372036854775807'),
             ('18446744073709551615', '-1'), (NULL, '1'), ('1', NULL));
SELECT u, s, u < s, u <= s, s < u AS above, s >= u AS not_above FROM signs ORDER BY u, s;
SELECT count(*) AS below_small FROM signs WHERE u <= CAST(s % 100 AS SMALLINT);
