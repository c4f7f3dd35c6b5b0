.open ../../catalog
SET nonesuch.engine = 'linear';

-- A LEFT JOIN on a key of one table is joined with that table, and the rest stays one block.
SELECT c.id, p.name, s.sales FROM customers c CROSS JOIN products p
LEFT JOIN (SELECT product, count(*) AS sales FROM purchases GROUP BY product) s ON s.product = p.id
WHERE c.id <= 2 AND NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)
QUALIFY row_number() OVER (PARTITION BY c.id ORDER BY coalesce(s.sales, 0), p.id) <= 2;

-- Any other is its matches and the rows without one: when listed, ranked, or read by a quantile.
SELECT p.id, d.customer FROM products p LEFT JOIN deals d ON d.price BETWEEN p.price - 4 AND p.price + 4;
SELECT p.id, d.price FROM products p LEFT JOIN deals d ON d.price > p.price
QUALIFY row_number() OVER (PARTITION BY p.id ORDER BY d.price) = 1;
SELECT p.id, percentile_cont(d.price, 0.5) AS upper, median(coalesce(d.price, 0)) AS with_zeros
FROM products p LEFT JOIN deals d ON d.price > p.price GROUP BY p.id;

-- A FULL JOIN has a third part. An equality that also accepts two NULLs is a key of the join.
SELECT count(*), count(p.id), count(d.price) FROM products p FULL JOIN deals d ON d.price > 3 * p.price;
CREATE TABLE l (x INT) AS VALUES (1), (NULL), (2);
CREATE TABLE r (x BIGINT) AS VALUES (NULL), (2), (3);
SELECT count(*) AS all_rows FROM l FULL JOIN r ON l.x = r.x OR (l.x IS NULL AND r.x IS NULL);
-- Under NOT it is unknown where one side is NULL, unlike IS DISTINCT FROM.
SELECT count(*) AS different FROM l, r WHERE NOT (l.x = r.x OR (l.x IS NULL AND r.x IS NULL));

-- Both parts see the same random rows, so each product is counted once.
SELECT count(*) AS products FROM products p
LEFT JOIN (SELECT 80 * random() AS price) d ON d.price < p.price GROUP BY d.price IS NULL OR true;

-- Only the first HAVING needs a match. The integer division in the second gives 0.
SELECT count(*) AS groups FROM (
  SELECT 1 FROM customers c CROSS JOIN products p LEFT JOIN purchases b ON b.customer = c.id AND b.product = p.id
  GROUP BY c.id, p.id HAVING count(b.day) >= 0.5 * count(*));
SELECT count(*) AS groups FROM (
  SELECT 1 FROM customers c CROSS JOIN products p LEFT JOIN purchases b ON b.customer = c.id AND b.product = p.id
  GROUP BY c.id, p.id HAVING count(b.day) >= count(*) / 2);

-- The part without a match would fail, but has no row.
SELECT l.x, 10 / coalesce(r.x, 0) AS ratio, CAST(coalesce(CAST(r.x AS TEXT), 'none') AS INT) AS parsed
FROM l LEFT JOIN r ON r.x > l.x WHERE l.x > 0;
-- Here it has a row, so the division fails unless it is guarded.
SELECT l.x, CASE WHEN coalesce(r.x, 0) > 0 THEN 10 / coalesce(r.x, 0) END AS ratio FROM l LEFT JOIN r ON r.x > l.x;
SELECT l.x, 10 / coalesce(r.x, 0) AS ratio FROM l LEFT JOIN r ON r.x > l.x;

-- One part joins on `x.w + 1`, and its other side has that value as a column. The two must not get the same name.
SET nonesuch.engine = 'auto';
CREATE TABLE t (a INT, c INT, w INT) AS VALUES (1, 1, 1), (2, 1, 2), (3, 1, 2), (4, 2, 3);
CREATE TABLE u (b BIGINT, c INT) AS VALUES (2, 1), (2, 2);
SELECT x.c, u.c AS matched, count(*) FROM t x CROSS JOIN t y LEFT JOIN u ON y.c = u.b
WHERE x.w + 1 <= y.w AND NOT EXISTS (SELECT 1 FROM u n WHERE n.b = x.a) GROUP BY 1, 2 ORDER BY 1, 2;
