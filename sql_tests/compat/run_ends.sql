-- An aggregate reads a run-end encoded value as the value.
CREATE VIEW v AS SELECT k, arrow_cast(t, 'RunEndEncoded("run_ends": non-null Int32, "values": Utf8)') AS t
FROM (VALUES (1, 'b'), (1, 'b'), (1, 'a'), (2, NULL), (2, 'c')) AS given(k, t);
SELECT min(t) AS least, max(t) AS greatest, count(t) AS known FROM v;
SELECT k, min(t) AS least FROM v GROUP BY k HAVING max(t) > 'a' ORDER BY k;
SELECT DISTINCT k, max(t) OVER (PARTITION BY k) AS greatest FROM v ORDER BY k;
