CREATE TABLE times (t TIMESTAMP);
INSERT INTO times VALUES ('2024-02-29 13:05:09.25'), ('2021-01-03 00:00:00'), ('1969-12-31 23:59:59.9995'), (NULL);

SELECT year(t) AS y, quarter(t) AS q, month(t) AS m, day(t) AS d, hour(t) AS h, minute(t) AS min, second(t) AS s,
       millisecond(t) AS ms, decade(t) AS decade, century(t) AS century
FROM times ORDER BY t;

-- January 3, 2021 is a Sunday in the last ISO week of 2020.
SELECT week(t) AS week, isoyear(t) AS isoyear, yearweek(t) AS yearweek, dayofweek(t) AS dow, isodow(t) AS isodow,
       dayofyear(t) AS doy, dayname(t) AS day, monthname(t) AS month, last_day(t) AS last, days_in_month(t) AS days
FROM times ORDER BY t;

SELECT epoch(t) AS s, epoch_ms(t) AS ms, epoch_ms(epoch_ms(t)) AS back FROM times ORDER BY t;
SELECT make_timestamp(2024, 2, 29, 13, 5, 9.25) AS t, make_timestamp(9999, 12, 31, 0, 0, 0) AS far;
SELECT make_timestamp(2023, 2, 29, 0, 0, 0);

-- date_diff counts boundaries, and date_sub counts whole units.
SELECT unit, date_diff(unit, a, b) AS diff, date_diff(unit, b, a) AS back, date_sub(unit, a, b) AS whole
FROM (VALUES ('year'), ('month'), ('week'), ('day'), ('hour'), (NULL)) u(unit),
     (VALUES (TIMESTAMP '2023-12-31 23:30:00', TIMESTAMP '2024-02-01 00:10:00')) p(a, b)
ORDER BY unit;
SELECT date_sub('month', DATE '2024-01-31', DATE '2024-02-29') AS to_end_of_month,
       datediff('day', DATE '2024-01-01', DATE '9999-12-31') AS far;
SELECT date_diff('fortnight', DATE '2024-01-01', DATE '2024-03-01');

SELECT age(DATE '2024-03-01', DATE '2024-01-31') AS forward, age(DATE '2022-01-31', TIMESTAMP '2024-03-01 06:00:00') AS back,
       age(current_date) AS today;
SELECT date_add(DATE '2024-01-31', 30) AS days, date_add(DATE '2024-01-31', INTERVAL 1 MONTH) AS month,
       date_add(DATE '2024-01-31', to_hours(-5)) AS hours, date_sub(DATE '2024-03-31', INTERVAL 1 MONTH) AS back;

SELECT time_bucket(INTERVAL '15 minutes', t) AS minutes, time_bucket(INTERVAL '1 week', CAST(t AS DATE)) AS week,
       time_bucket(INTERVAL '3 months', t) AS quarter, time_bucket(INTERVAL '1 day', t, TIMESTAMP '2000-01-01 06:00:00') AS shift
FROM times ORDER BY t;
SELECT time_bucket(INTERVAL '1 month 1 day', DATE '2024-01-01');

SELECT strftime(t, '%a %-d %b %Y, %I:%M %p') AS words, strftime('%S.%f|%g', t) AS fractions FROM times ORDER BY t;
SELECT strptime('01/03/2024', '%d/%m/%Y') AS date, strptime('2024-03', '%Y-%m') AS month,
       strptime('69 1:02:03.5 PM', '%y %I:%M:%S.%f %p') AS short, strptime('2024-03-01 00:30 +02', '%Y-%m-%d %H:%M %z') AS utc,
       try_strptime('2023-02-29', '%Y-%m-%d') AS invalid;
SELECT strptime('2023-02-29', '%Y-%m-%d');
SELECT strftime(DATE '2024-03-01', '%Q');

SELECT * FROM generate_series(DATE '2024-02-28', DATE '2024-03-01', '1 day') ORDER BY 1;
SELECT * FROM range(TIMESTAMP '2024-02-28 12:00:00', DATE '2024-02-29', '6 hours') ORDER BY 1;

-- A macro keeps its name wherever a column is found by name.
SELECT year(t), month(t), grouping(month(t)) AS total, count(*) FROM times WHERE t > '2000-01-01'
GROUP BY ROLLUP (year(t), month(t)) ORDER BY 1, 2;
SELECT DISTINCT ON (year(t) > 2000) t FROM times ORDER BY year(t) > 2000, t DESC;

-- In New York the clocks went forward on March 10, 2024, so that day had 23 hours.
SET datafusion.execution.time_zone = 'America/New_York';
SELECT day(b) AS day, hour(b) AS hour, strftime(b, '%d %H:%M%z') AS text, date_diff('day', a, b) AS days,
       date_sub('day', a, b) AS whole_days, date_diff('hour', a, b) AS hours, epoch(b) AS epoch
FROM (VALUES (TIMESTAMPTZ '2024-03-10 04:30:00+00', TIMESTAMPTZ '2024-03-11 03:30:00+00')) p(a, b);
