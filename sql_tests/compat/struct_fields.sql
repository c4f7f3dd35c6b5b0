-- A column that is computed under its old name keeps its new value where a field of a struct is read beside it.
CREATE TABLE t AS SELECT 1 AS a, {'b': 'x'} AS s;
SELECT a, s['b'] AS b FROM (SELECT -a AS a, s FROM t WHERE a > 0);
SELECT a, s['b'] AS b FROM (SELECT a * 10.5 AS a, s FROM t LIMIT 10);
