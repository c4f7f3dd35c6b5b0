.open ../../catalog

-- DataFusion tries a join that looks like one on keys, and is watched.
EXPLAIN SELECT count(*) FROM purchases b JOIN customers c ON c.id = b.customer;

-- The block is in the class, but what stands above it reads every row.
EXPLAIN SELECT sum(c.id % p.id) FROM customers c, products p;

-- No engine is linear on it.
EXPLAIN SELECT a.src, b.dst, count(*) FROM referrals a JOIN referrals b ON a.dst = b.src GROUP BY 1, 2;
