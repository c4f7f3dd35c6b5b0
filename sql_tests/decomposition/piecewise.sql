CREATE TABLE a (i INT, x INT, f DOUBLE, t TIMESTAMP) AS VALUES
  (1, 4, 3.0, '2024-01-31 23:00'), (2, -2, -0.5, '2024-03-01 00:30'), (3, 0, 0.0, '1969-12-31 23:59'), (4, NULL, NULL, NULL);
CREATE TABLE b (j INT, y INT, g DOUBLE, u TIMESTAMP) AS VALUES
  (1, 5, 2.5, '2024-02-01 01:00'), (2, 3, -1.0, '2023-12-31 12:00'), (3, -7, 4.0, '2024-03-09 00:00'), (4, NULL, NULL, NULL);

-- The nearest value, where the next key decides between the two sides.
SELECT i, j FROM a, b QUALIFY row_number() OVER (PARTITION BY i ORDER BY abs(x - y), j) = 1;
SELECT i, min(power(x - y, 2)) AS squared, sum(abs(x - y)) AS total, sum(least(x, y)) AS capped FROM a, b GROUP BY i;
-- A difference of times is a sum, unless it counts weeks.
SELECT i, sum(date_diff('month', t, u)) AS months, min(abs(date_diff('hour', t, u))) AS hours FROM a, b GROUP BY i;
SELECT i, sum(date_diff('week', t, u)) AS weeks FROM a, b GROUP BY i;

-- An order by a product follows the sign of the other factor, and one by a quotient jumps at zero.
SELECT i, j FROM a, b QUALIFY row_number() OVER (PARTITION BY i ORDER BY f * g DESC NULLS LAST, j) = 1;
SELECT i, j FROM a, b QUALIFY row_number() OVER (PARTITION BY i ORDER BY f / g DESC NULLS LAST, j) = 1;
SELECT i, min(f / g) AS least, max(g / f - 1) AS greatest FROM a, b GROUP BY i;

-- These two neighbouring doubles have the same product with 3, so the next key decides and both have the rank 1.
CREATE TABLE near (j INT, g DOUBLE) AS VALUES (1, 1.5000000000000004), (2, 1.5000000000000007), (3, 1.0);
SELECT j FROM a, near WHERE i = 1 QUALIFY row_number() OVER (PARTITION BY i ORDER BY f * g DESC, j) = 1;
SELECT j FROM a, near WHERE i = 1 QUALIFY rank() OVER (PARTITION BY i ORDER BY f * g DESC) = 1;

-- NaN is the greatest value whatever it is multiplied by, and 0 / 0 hides between two infinities.
CREATE TABLE odd (j INT, g DOUBLE) AS VALUES (1, -1.0), (2, 0.0), (3, 1.0), (4, 'NaN');
SELECT j FROM a, odd WHERE i = 2 QUALIFY row_number() OVER (PARTITION BY i ORDER BY f * g DESC) = 1;
SELECT i, min(g / f) AS least, max(g / f) AS greatest FROM a, odd WHERE j < 4 GROUP BY i;
SELECT min(g / f) AS least FROM a, odd WHERE i = 2;

-- A test that fails only behind its guard is no error. One that fails on a row of the join is.
SELECT sum(CASE WHEN x = 0 THEN 0 WHEN 12 / x = y THEN 1 ELSE 100 END) AS total FROM a, b;
SELECT count(*) FILTER (WHERE 12 / x = y) AS matches FROM a JOIN b ON i < j AND j < 3;
SELECT count(*) FILTER (WHERE 12 / x = y) AS matches FROM a, b;
SELECT min(y / x) FROM a, b;
SELECT i, j FROM a, b ORDER BY y / x LIMIT 1;
