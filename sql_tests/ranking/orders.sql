.open ../../catalog
CREATE VIEW unbought AS SELECT c.id AS customer, c.region, p.id AS product, p.name, p.category, p.price
FROM customers c, products p
WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id);

-- A sum of one-table terms, with tie-breakers.
SELECT customer, product FROM unbought ORDER BY product - 2 * customer DESC, customer LIMIT 4;

-- A sum with a NULL in it is NULL, and then only the tie-breakers count.
SELECT customer, product FROM unbought ORDER BY nullif(customer, 4) + product NULLS FIRST, product DESC LIMIT 6;

-- Rounding ties rows whose exact sums differ, so the sort above has the last word.
SELECT a.x, b.y FROM (VALUES (1e17), (2e17)) a(x), (VALUES (1.0), (2.0), (3.0)) b(y) ORDER BY a.x + b.y, b.y DESC LIMIT 2;

-- An order that fails on a row that is in no answer is no error.
SELECT c.id, p.id FROM customers c JOIN products p ON p.id > c.id ORDER BY 8 / (p.id - 1), c.id, p.id LIMIT 2;

-- OFFSET finds its row by direct access. Here that is the trillionth.
SELECT a.value, b.value, c.value FROM range(20000) a, range(20000) b, range(20000) c
WHERE a.value <> b.value ORDER BY a.value DESC, b.value, c.value LIMIT 2 OFFSET 1000000000000;

-- A LIMIT on ordered groups spares the others.
SELECT a.value, length(string_agg('x', '')) AS n FROM range(100000) a, range(100000) b
WHERE a.value <> b.value GROUP BY 1 ORDER BY 1 DESC LIMIT 2;

-- Any other order lists the rows, and the verdict says why.
EXPLAIN SELECT customer, product FROM unbought ORDER BY price % customer LIMIT 1;

-- The sum of two REALs is rounded to a REAL before the DOUBLE is added, so 16777216 + 0.5 + 0 ties with the least row.
CREATE TABLE large_real (r REAL) AS VALUES (16777216);
CREATE TABLE small_real (r REAL) AS VALUES (0.5), (0);
CREATE TABLE small_double (f DOUBLE) AS VALUES (0), (0.25);
SELECT v - 16777216 AS excess
FROM (SELECT a.r + b.r + c.f AS v FROM large_real a, small_real b, small_double c ORDER BY v LIMIT 2);

-- Two aggregates that are each ordered at random select their own rows. They agree in about one group of 50.
SELECT count(*) > 400 AS mostly_differ FROM (
  SELECT first_value(j ORDER BY random()) AS p, first_value(j + 0 ORDER BY random()) AS q
  FROM range(500) a(i), range(50) b(j) GROUP BY i) WHERE p <> q;

-- An aggregate without keys has one row to sample, even if its input is empty.
CREATE TABLE nothing (x INT);
SET nonesuch.seed = 7;
SELECT count(*), max(x) FROM nothing ORDER BY random() LIMIT 1;
SELECT count(*), max(a.x) FROM nothing a, nothing b ORDER BY random() LIMIT 1;
