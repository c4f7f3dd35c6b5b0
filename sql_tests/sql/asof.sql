-- ASOF JOIN gives each left row the nearest right row that passes the comparison.
.format csv
CREATE TABLE quotes AS FROM (VALUES ('a', 1, 10), ('a', 5, 50), ('a', NULL, 0), ('b', 3, 30), (NULL, 1, 0)) v(symbol, at, price);
CREATE TABLE trades AS FROM (VALUES ('a', 0), ('a', 4), ('a', 5), ('a', NULL), ('b', 9), ('c', 9), (NULL, 9)) v(symbol, at);

SELECT t.*, price FROM trades t ASOF JOIN quotes q ON t.symbol = q.symbol AND t.at >= q.at ORDER BY ALL;
SELECT t.*, price FROM trades t ASOF JOIN quotes q ON q.at > t.at AND t.symbol = q.symbol ORDER BY ALL;
FROM trades ASOF LEFT JOIN quotes USING (symbol, at) ORDER BY ALL;
SELECT count(*) AS trades, count(q.*) AS quoted FROM trades ASOF LEFT JOIN quotes q USING (symbol, at);

-- Without a key, with a further condition, and one after another.
SELECT n, price FROM range(3) r(n) ASOF JOIN quotes ON at <= n * 3 AND price > 0 ORDER BY n;
SELECT n, odd, even FROM range(4) r(n) ASOF JOIN (SELECT value AS odd FROM range(1, 9, 2)) ON n < odd
    ASOF LEFT JOIN range(2, 9, 2) e(even) ON odd > even ORDER BY n;

FROM trades t ASOF JOIN quotes q ON t.symbol = q.symbol;
FROM trades t ASOF JOIN quotes q ON q.at < t.at AND q.price > t.at;
FROM trades t ASOF JOIN quotes q ON t.at >= at;
FROM trades ASOF RIGHT JOIN quotes USING (at);
FROM trades ASOF JOIN quotes;
