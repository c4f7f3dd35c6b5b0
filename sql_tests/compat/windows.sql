CREATE TABLE t (i INT, v INT, f DOUBLE, clock TIME, s TEXT);
INSERT INTO t VALUES
    (1, NULL, CAST('NaN' AS DOUBLE), '00:10:00', 'a'), (2, 10, CAST('1e30' AS DOUBLE), '00:50:00', 'b'),
    (3, 30, 1, '02:00:00', 'c'), (4, 20, 3, '02:00:00', 'd'), (5, 5, 7, NULL, 'e');

-- A window is never run backwards, and a running maximum is not taken as sorted.
SELECT i, array_agg(i) OVER (ORDER BY i) AS so_far, row_number() OVER (ORDER BY i DESC) AS place FROM t ORDER BY i;
SELECT max(v) OVER (ORDER BY i) AS highest FROM t ORDER BY highest;

-- A value that has left the frame leaves nothing behind, and every aggregate can slide.
SELECT i, sum(f) OVER w AS sum, avg(f) OVER w AS avg, var_pop(f) OVER w AS var, covar_pop(f, i) OVER w AS covar,
    string_agg(s, '') OVER w AS text, bool_and(v > 5) OVER w AS all, bit_or(v) OVER w AS bits, max([v]) OVER w AS list
FROM t WINDOW w AS (ORDER BY i ROWS 1 PRECEDING) ORDER BY i OFFSET 3;

-- A key may have any type.
SELECT i, count(*) OVER (ORDER BY clock) AS by_time, count(*) OVER (ORDER BY {'big': v > 9, 'i': -i}) AS by_row,
    count(*) OVER (ORDER BY CAST(s AS BYTEA) DESC) AS by_bytes, count(*) OVER (ORDER BY [[v]]) AS by_list,
    count(*) OVER (ORDER BY make_date(2025, 1, i) - TIMESTAMP '2025-01-01 00:00:00') AS by_duration,
    count(*) OVER (ORDER BY clock RANGE INTERVAL '1 hour' PRECEDING) AS in_last_hour,
    count(*) OVER (ORDER BY i ROWS BETWEEN CURRENT ROW AND 18446744073709551615 FOLLOWING) AS from_here
FROM t ORDER BY i;
CREATE VIEW by_time AS SELECT rank() OVER (ORDER BY clock) AS place FROM t;
SELECT max(place) FROM by_time;
SELECT count(*) OVER (ORDER BY s RANGE 1 PRECEDING) FROM t;
SELECT count(*) OVER (ORDER BY clock RANGE 1 PRECEDING) FROM t;

-- The offset and the default of `lag` and `lead` may be columns.
SELECT i, lag(v, 1, v) OVER w AS or_itself, lead(i, i) OVER w AS doubled, lag(v, 1, -i) IGNORE NULLS OVER w AS known
FROM t WINDOW w AS (ORDER BY i) ORDER BY i;

-- A NULL offset gives NULL, and IGNORE NULLS crosses a run of NULLs.
SELECT i, lag(i, NULL) OVER w AS unknown, lead(x, 2) IGNORE NULLS OVER w AS second
FROM (SELECT i, CASE WHEN i NOT IN (5, 6, 9) THEN i END AS x FROM range(1, 10) r(i)) WINDOW w AS (ORDER BY i) ORDER BY i LIMIT 4;
