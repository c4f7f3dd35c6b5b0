-- Each value of a row is compared with the subquery's column as `=` would compare them.
SELECT (1, INTERVAL '24 hours') IN (SELECT 1, INTERVAL '1 day') AS intervals;
SELECT (1, CAST(64.99 AS DECIMAL(10, 2))) IN (SELECT 1, CAST(64.99 AS DOUBLE)) AS decimals;
SELECT (1, DATE '9999-12-31') NOT IN (SELECT 1, TIMESTAMP '2020-01-01 00:00:00') AS far_dates;
