-- An error speaks of the statement: it shows no plan, and asks for no bug report.
SELECT sum(name) FROM (VALUES ('a')) t(name);
SELECT date_trunc(1, 2);
SELECT x FROM (VALUES (1)) t(x) WHERE row_number() OVER () = 1;
SELECT nme FROM (SELECT 1 AS name);
