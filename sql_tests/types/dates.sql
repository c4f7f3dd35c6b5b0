CREATE TABLE visit (n INT, day DATE, came TIMESTAMP) AS VALUES
  (1, '2025-01-31', '2025-01-31 08:00'), (2, '2025-02-02', '2025-02-02 10:00'), (120000, '2025-03-20', NULL);

-- A DATE plus whole days or months is a DATE. Plus hours it is a TIMESTAMP.
SELECT day + n AS a, day + INTERVAL '1 month' AS b, day - n * INTERVAL '1 day' AS c,
  day + CAST(n || ' days' AS INTERVAL) AS d, day + INTERVAL '9 hours' AS e, day + (came - day) AS f
FROM visit ORDER BY n;
SELECT n FROM visit WHERE came > day + INTERVAL '9 hours';

-- A view is coerced as its query would be.
CREATE VIEW due AS SELECT n, day + CAST(n || ' days' AS INTERVAL) AS due, came - day > INTERVAL '9 hours' AS late FROM visit;
SELECT * FROM due ORDER BY n;

-- A number in a RANGE frame over dates counts days. Over timestamps it has no unit.
SELECT n, count(*) OVER (ORDER BY day RANGE 6 PRECEDING) AS week,
  count(*) OVER (ORDER BY day RANGE INTERVAL '47 hours' PRECEDING) AS hours
FROM visit ORDER BY n;
SELECT count(*) OVER (ORDER BY came RANGE 6 PRECEDING) FROM visit;

-- The year 9999 can mark an open end.
CREATE TABLE term (since TIMESTAMP, until TIMESTAMP(6), last DATE) AS VALUES ('2020-01-01', '9999-12-31', '9999-12-31');
SELECT since < until AS a, since < last AS b, since < '9999-12-31' AS c, until > now() AS d,
  least(until, TIMESTAMP '2030-01-01') AS e, CAST(date_trunc('month', last) AS DATE) AS f
FROM term;
SELECT coalesce(lead(came) OVER (ORDER BY n), TIMESTAMP '9999-12-31') AS until FROM visit ORDER BY n;
SELECT since FROM term UNION ALL SELECT TIMESTAMP '9999-12-31' ORDER BY 1;
VALUES (TIMESTAMP '2020-01-01'), (TIMESTAMP '9999-12-31');
SELECT CAST(until AS TIMESTAMP) FROM term;

-- Text is read and written as in PostgreSQL.
SELECT TIMESTAMP '2024-03-15 9:30' AS a, CAST('2024/03/15' AS DATE) AS b, TRY_CAST('03/04/05' AS DATE) AS c,
  CAST(TIMESTAMP '2024-03-15 10:30:00.5' AS TEXT) AS d;
SELECT CAST('2024-02-30' AS DATE);

-- A format without % is one of PostgreSQL's templates.
SELECT to_char(came, 'YYYY-MM-DD HH24:MI') AS a, to_char(day, 'FMDay, FMDDth "of" Mon') AS b, to_char(day, '%Y') AS c,
  to_char(came - day, 'HH24:MI') AS d, to_char(day, CASE WHEN n = 1 THEN 'YYYY' ELSE '%m' END) AS e
FROM visit WHERE n < 3 ORDER BY n;
SELECT to_date('03/2024', 'MM/YYYY') AS a, to_timestamp('5 Mar 2024 1:05 PM', 'DD Mon YYYY HH12:MI AM') AS b;
SELECT to_date('2024-13-01', 'YYYY-MM-DD');
SELECT extract(decade FROM DATE '2024-03-01') AS a, date_trunc('century', TIMESTAMP '2024-03-01') AS b;

-- Times of day compare whatever their units.
SELECT TIME '10:00' < arrow_cast(TIME '11:00', 'Time64(Microsecond)') AS is_earlier;

-- A difference of dates is a number of days, also where DataFusion derives bounds on it.
SELECT n, DATE '2025-02-03' - day AS days FROM visit WHERE DATE '2025-02-03' - day < 2 AND day - day = 0 ORDER BY n;
