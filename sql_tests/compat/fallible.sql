SET nonesuch.engine = 'datafusion';
CREATE TABLE t (id INT, d INT, s TEXT) AS VALUES (1, 0, 'x'), (2, 2, '7'), (3, 5, '8');

-- A Boolean CASE keeps its guard, and so does one that becomes Boolean.
SELECT id, CASE WHEN d <> 0 THEN 10 / d > 2 ELSE false END AS boolean,
    CASE WHEN d = 0 THEN 'none' WHEN 10 / d > 2 THEN 'many' ELSE 'few' END = 'many' AS compared,
    coalesce(nullif(d = 0, false), 10 / d > 2) AS coalesced
FROM t ORDER BY id;

-- The other conditions of a WHERE are a guard, also from a subquery.
SELECT id FROM t WHERE d <> 0 AND 10 / d > 2;
SELECT id FROM (SELECT id, CAST(s AS INT) AS n FROM t WHERE s ~ '^[0-9]+$') WHERE n > 7 AND n < 9;

-- So is an aggregate's FILTER.
SELECT id % 2 AS odd, sum(10 / d) FILTER (WHERE d <> 0) AS total FROM t GROUP BY 1 ORDER BY 1;
SELECT id, sum(10 / d) FILTER (WHERE d <> 0) OVER (ORDER BY id) AS running FROM t ORDER BY id;

-- And a CASE in the condition of a join.
SELECT count(*) FROM t a JOIN t b ON CASE WHEN a.d <> 0 THEN 10 / a.d + b.id ELSE 0 END > b.d;
