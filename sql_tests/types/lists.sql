-- `= ANY` is NULL if nothing matches and the list holds a NULL, as IN is.
SELECT l, 1 = ANY (l) AS a, NOT 1 = ANY (l) AS b FROM (VALUES (1, [1, NULL]), (2, [2, NULL]), (3, [2]), (4, NULL)) t(n, l) ORDER BY n;
SELECT x, x = ANY ([1, 3]) FROM (VALUES (1), (2)) t(x) WHERE x = ANY ([1, 2]) ORDER BY x;
