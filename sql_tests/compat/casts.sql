CREATE TABLE t (id INT, amount DECIMAL(12, 4), big BIGINT, code TEXT, seen TIMESTAMP);
INSERT INTO t VALUES (1, 7.1234, 5, '10', '2025-01-01 23:00:00'), (2, 7.12, 5000000000, '9', '2025-01-02 01:00:00');

-- A cast that rounds, or that turns an overflow into NULL, stays in a comparison.
SELECT id, CAST(amount AS DECIMAL(12, 2)) = 7.12 AS rounded, CAST(amount AS INT) = 7 AS whole,
    CAST(amount AS INT) IN (1, 3, 5, 7) AS listed, TRY_CAST(big AS INT) > 0 AS fits
FROM t ORDER BY id;

-- A timestamp in seconds is compared with the whole of a literal, fraction and all.
CREATE TABLE s AS SELECT arrow_cast('2025-01-01 00:00:10', 'Timestamp(Second, None)') AS t;
SELECT t < TIMESTAMP '2025-01-01 00:00:10.5' AS below, t >= TIMESTAMP '2025-01-01 00:00:10.5' AS not_below,
    t = TIMESTAMP '2025-01-01 00:00:10.5' AS equal, TIMESTAMP '2025-01-01 00:00:09.5' < t AS above,
    t BETWEEN TIMESTAMP '2025-01-01 00:00:10.1' AND TIMESTAMP '2025-01-01 00:00:10.9' AS inside
FROM s;

-- Rows that are sorted by a timestamp are not sorted by its time of day.
SELECT id FROM (SELECT id, seen FROM t ORDER BY seen LIMIT 9) ORDER BY CAST(seen AS TIME);

-- A year that nanoseconds cannot reach is still a year.
SELECT id, extract(year FROM seen) < 9999 AS before, extract(year FROM seen) > 1000 AS after,
    extract(year FROM seen) <> 2262 AS other, extract(year FROM seen) IN (2025, 3000) AS listed, floor(amount) = 7 AS seven
FROM t ORDER BY id;
