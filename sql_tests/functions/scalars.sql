CREATE TABLE texts AS SELECT * FROM (VALUES (1, 'Heat (1995)|Léon (1994)'), (2, 'a||b'), (3, ''), (4, NULL)) v(id, s);

SELECT len(s) AS characters, strlen(s) AS bytes, unicode(s) AS code, string_split(s, '|') AS parts,
       len(string_split(s, '|')) AS len, length(string_split(s, '|')) AS length
FROM texts ORDER BY id;
SELECT split('añb', '') AS characters, regexp_split_to_array('a, b,c', ', *') AS parts, hex(255) AS hex;

SELECT regexp_extract(s, '[0-9]+') AS year, regexp_substr(s, '[0-9]+') AS or_null, regexp_extract(s, '(h\w+)', 1, 'i') AS word,
       regexp_extract_all(s, '\((\d+)\)', 1) AS years, regexp_matches(s, 'b') AS has, regexp_full_match(s, 'a|a.*b') AS whole
FROM texts ORDER BY id;
SELECT regexp_extract('a', '(a)', 2);

SELECT printf('%s|%-4s|%05d|%+.2f|%,d|%x|%.1e|%%', 'a', 'b', -42, 2.5, 1234567, 255, 1234.5) AS text, printf('%s', NULL) AS none;
SELECT format('{} {:>4} {:*^5} {:,.2f} {{}}', 1, 'b', 'c', 1234.5) AS duckdb, format('{"a": %s}%s', 1, NULL) AS postgres;
SELECT printf('%d', 'a');
SELECT format('{} {}', 1);
SELECT format('%I', 'a');

SELECT damerau_levenshtein('martha', 'marhta') AS edits, round(jaro_winkler_similarity('martha', 'marhta'), 4) AS similarity;

SELECT list_last(l) AS last, list_min(l) AS min, list_count(l) AS count, list_unique(l) AS distinct_values,
       list_reverse_sort(l) AS sorted, array_upper(l, 1) AS upper
FROM (VALUES (1, list_value(1, NULL, 3, 1)), (2, []), (3, NULL)) v(id, l) ORDER BY id;

SELECT x, mod(x, 3) AS mod, div(x, 3) AS div, sign(x) AS sign, ceiling(x / 2.0) AS ceiling, width_bucket(x, 0, 7, 2) AS bucket
FROM (VALUES (-7), (0), (4), (7), (NULL)) v(x) ORDER BY x;
SELECT x, isinf(x) AS isinf, isfinite(x) AS isfinite
FROM (SELECT CAST(s AS DOUBLE) AS x FROM (VALUES ('-inf'), ('1'), ('nan')) v(s)) ORDER BY x;

-- `if` evaluates only the branch that it takes, and a NULL condition takes the second.
SELECT if(x <> 0, 10 / x, -1) AS quotient, iif(x > 0, 1, 0.5) AS mixed FROM (VALUES (0), (5), (NULL)) v(x) ORDER BY x;
SELECT typeof('a') AS text, typeof(CAST(1 AS DECIMAL(5, 2))) AS decimal, typeof([DATE '2024-01-01']) AS list, pg_typeof(true) AS pg;

-- A volatile argument is evaluated once, although the body of `unicode` names it twice.
SELECT min(unicode(if(random() < 0.5, '', 'a'))) AS low, count(DISTINCT unicode(if(random() < 0.5, '', 'a'))) AS codes,
       count(DISTINCT gen_random_uuid()) AS ids
FROM range(1000);
