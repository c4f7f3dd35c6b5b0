CREATE TABLE t AS SELECT * FROM (VALUES
    (1, 'a', 1, 'p'), (2, 'a', 3, 'q'), (3, 'a', 3, 'q'), (4, 'a', -2, NULL), (5, 'a', NULL, 'r'),
    (6, 'b', 5, 's'), (7, 'b', 4, 't'), (8, 'c', NULL, NULL)) v(id, g, x, s);

SELECT g, count_if(x > 3), every(x > 0), variance(x), product(x), mode(x), mode(s), quantile_disc(x, 0.5) AS median
FROM t GROUP BY g ORDER BY g;
SELECT count_if(x > 3) AS count, product(x) AS product, mode(x) AS mode, quantile_disc(x, [0.5]) AS quantiles FROM t WHERE id < 0;
SELECT round(geomean(x), 6) AS geomean, weighted_avg(x, id) AS weighted, approx_count_distinct(s) AS texts FROM t WHERE x > 0;

SELECT g, list(x ORDER BY id) AS list, group_concat(s ORDER BY id) AS commas, listagg(x, '; ' ORDER BY id) AS numbers,
       string_agg(s ORDER BY id) AS default_separator, first(s ORDER BY id) AS first, last(s ORDER BY id) AS last
FROM t GROUP BY g ORDER BY g;

SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY x) AS up, percentile_disc(0.2) WITHIN GROUP (ORDER BY x DESC) AS down,
       mode() WITHIN GROUP (ORDER BY id) AS least_tie, mode() WITHIN GROUP (ORDER BY id DESC) AS greatest_tie,
       quantile_disc(s, [0, 0.5, 1]) AS texts, quantile_cont(x, [0.25, 0.75]) AS quartiles
FROM t;
SELECT quantile_disc(value, 0.07) AS seventh FROM generate_series(1, 100);
SELECT quantile_disc(x, 1.5) FROM t;

SELECT product(DISTINCT x) AS product, variance(DISTINCT x) AS variance, quantile_disc(DISTINCT x, 0.7) AS quantile,
       group_concat(DISTINCT s ORDER BY s) AS texts
FROM t;
SELECT count_if(x > 0) FILTER (WHERE g = 'a') AS count, mode(x) FILTER (WHERE id > 3) AS mode,
       weighted_avg(x, id) FILTER (WHERE g = 'b') AS weighted
FROM t;
SELECT weighted_avg(DISTINCT x, id) FROM t;

SELECT id, count_if(x > 1) OVER (PARTITION BY g) AS count, product(x) OVER (ORDER BY id) AS running,
       product(x) OVER w AS product, mode(x) OVER w AS mode, quantile_disc(x, 1) OVER w AS greatest, first(s) OVER w AS first
FROM t WINDOW w AS (ORDER BY id ROWS BETWEEN 2 PRECEDING AND 1 PRECEDING) ORDER BY id;

SELECT g FROM t GROUP BY g HAVING count_if(x > 0) > 1 ORDER BY count_if(x > 3) DESC;

-- The engine `linear` refuses a query that would enumerate the pairs.
SET nonesuch.engine = 'linear';
SELECT a.g, count_if(b.x > 1) AS count, count_if(a.x > 1 AND b.x > 1) AS of_both, round(variance(b.x), 6) AS variance,
       sum(if(a.x > 1, b.x, 0)) AS sum, weighted_avg(a.x, b.id) AS weighted, every(b.x > -2) AS every
FROM t a, t b WHERE NOT EXISTS (SELECT 1 FROM t n WHERE n.id = a.id AND n.x = b.id)
GROUP BY a.g ORDER BY a.g;
