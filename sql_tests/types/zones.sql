CREATE TABLE e (instant TIMESTAMPTZ, clock TIMESTAMP) AS VALUES ('2025-07-01 22:30:00+00', '2025-03-01 09:00');

-- The session's zone is UTC until it is set, and results then show no zone.
SELECT instant, to_timestamp(0) AS epoch, extract(hour FROM instant) AS hour, CAST(instant AS TEXT) AS text FROM e;

-- AT TIME ZONE gives the clock time of an instant, or the instant of a clock time.
SELECT instant AT TIME ZONE 'Asia/Tokyo' AS a, clock AT TIME ZONE 'Asia/Tokyo' AS b,
  extract(hour FROM clock AT TIME ZONE 'Asia/Tokyo') AS c, to_timestamp(0) AT TIME ZONE 'Asia/Tokyo' AS d
FROM e;
SELECT count(*) AS n FROM e JOIN e f ON e.clock AT TIME ZONE 'Asia/Tokyo' = f.instant - INTERVAL '122 days 22:30:00';
SELECT clock AT TIME ZONE 'Mars/Olympus' FROM e;

-- A clock time that comes twice is the later one, and one that is skipped moves forward.
SELECT TIMESTAMP '2025-10-26 02:30' AT TIME ZONE 'Europe/Berlin' AS twice,
  TIMESTAMP '2025-03-30 02:30' AT TIME ZONE 'Europe/Berlin' AS skipped;

-- Hours, dates and calendar days are those of the session's zone.
SET TimeZone = 'America/New_York';
SELECT instant, CAST(instant AS TIMESTAMP) AS clock, date_trunc('day', instant) AS day, to_timestamp(0) AS epoch FROM e;
SELECT t + INTERVAL '1 day' AS day, t + INTERVAL '24 hours' AS hours
FROM (VALUES (TIMESTAMPTZ '2024-03-09 02:30'), (TIMESTAMPTZ '2024-03-09 12:00')) v(t) ORDER BY t;
