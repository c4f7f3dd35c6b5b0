CREATE TABLE job (id INT, began TIMESTAMP, ended TIMESTAMP, allowed INTERVAL) AS VALUES
  (1, '2025-01-01 00:00', '2025-01-01 05:00', '1 day'),
  (2, '2025-01-01 00:00', '2025-01-04 00:00', '24 hours'),
  (3, '2025-01-01 00:00', '2025-03-04 00:00', '48 hours'),
  (4, '2025-01-01 00:00', NULL, '1 month');

-- Intervals and differences of timestamps compare by their length, with a month as 30 days.
SELECT id, ended - began > INTERVAL '1 day' AS long, ended - began > allowed AS late, ended - began < '2 days' AS short
FROM job ORDER BY id;
SELECT INTERVAL '48 hours' > INTERVAL '1 day' AS a, INTERVAL '1 month' IN (INTERVAL '30 days') AS b,
  greatest(INTERVAL '48 hours', INTERVAL '1 day') AS c, nullif(INTERVAL '24 hours', INTERVAL '1 day') AS d;

-- They also sort, group, join and have extremes by their length.
SELECT id FROM job ORDER BY allowed DESC, id;
SELECT allowed, count(*) AS n FROM job GROUP BY allowed ORDER BY allowed;
SELECT count(DISTINCT allowed) AS n, min(allowed) AS least, max(allowed) FILTER (WHERE id < 4) AS most FROM job;
SELECT id FROM job WHERE allowed IN (SELECT allowed FROM job WHERE id = 1) ORDER BY id;
SELECT allowed FROM job WHERE id = 1 EXCEPT SELECT allowed FROM job WHERE id = 2;
SELECT id, rank() OVER (ORDER BY allowed) AS place, max(allowed) OVER (ORDER BY id ROWS 2 PRECEDING) AS most,
  count(*) OVER (ORDER BY allowed RANGE INTERVAL '1 day' PRECEDING) AS near
FROM job ORDER BY id;

-- A difference of timestamps has days, and fewer than 24 hours.
SELECT extract(day FROM ended - began) AS days, extract(hour FROM ended - began) AS hours,
  extract(epoch FROM began - TIMESTAMP '1900-01-01 00:00:00.5') AS seconds, CAST(-(ended - began) AS TEXT) AS text
FROM job WHERE id < 3 ORDER BY id;
SELECT extract(year FROM i) AS y, extract(month FROM i) AS m, extract(epoch FROM i) AS s FROM (SELECT INTERVAL '14 months' AS i);

-- A part of a month becomes days, and a part of a day becomes time.
SELECT INTERVAL '1 month 1 day' / 2 AS half, 3 * INTERVAL '1 day 01:30:00' AS thrice, INTERVAL '2 days ago' * 1.5 AS past;
SELECT INTERVAL '1 day' / 0;

DELETE FROM job WHERE ended - began < INTERVAL '2 days';
SELECT id FROM job ORDER BY id;
