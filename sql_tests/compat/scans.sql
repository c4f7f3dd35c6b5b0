-- Two calls of a table function are two tables, though DataFusion gives them one name.
SET nonesuch.engine = 'linear';
SELECT count(*) AS fifteen FROM range(3) a, range(5) b;
SELECT count(*) AS two FROM range(5) a WHERE NOT EXISTS (SELECT 1 FROM range(3) b WHERE b.value = a.value);
