.semirings
CREATE TABLE leg (src INT, dst INT, cost INT, odds DOUBLE, open BOOLEAN) AS VALUES
  (1, 2, 3, 0.5, true), (1, 3, 1, 0.5, false), (2, 4, 2, 0.25, true), (3, 4, 7, 1.0, true), (3, 5, NULL, NULL, NULL), (4, 5, -1, 0.5, false);
CREATE VIEW trips AS
SELECT a.src, sum_product(a.cost, b.cost) AS sum_product, min_plus(a.cost, b.cost) AS min_plus, max_plus(a.cost, b.cost) AS max_plus,
  max_times(a.odds, b.odds) AS max_times, max_min(a.cost, b.cost) AS max_min, min_max(a.cost, b.cost) AS min_max,
  or_and(a.open, b.open) AS or_and, round(exp(log_sum_exp(ln(a.odds), ln(b.odds))), 9) AS chance
FROM leg a JOIN leg b ON a.dst = b.src GROUP BY a.src;

-- The same on every engine; a row with a NULL weight adds nothing.
SET nonesuch.engine = 'linear';
SELECT * FROM trips;
SET nonesuch.engine = 'nested_loop';
SELECT * FROM trips;
SET nonesuch.engine = 'datafusion';
SELECT * FROM trips;
SELECT max_times(a.cost, b.cost) FROM leg a JOIN leg b ON a.dst = b.src;
SELECT log_sum_exp(a.odds, b.odds / 0) FROM leg a JOIN leg b ON a.dst = b.src;

-- A weight outside the domain is an error, but only in a row that counts.
SET nonesuch.engine = 'linear';
SELECT max_times(a.cost, b.cost) FROM leg a JOIN leg b ON a.dst = b.src;
SELECT log_sum_exp(a.odds, b.odds / 0) FROM leg a JOIN leg b ON a.dst = b.src;
SELECT max_times(a.cost, b.cost) FROM leg a JOIN leg b ON a.dst = b.src WHERE a.src = 1;

SELECT min_plus(open) FROM leg;
SELECT src, dst, min_plus(cost, 10) OVER (ORDER BY src, dst) AS so_far FROM leg;
