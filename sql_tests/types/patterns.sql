-- SIMILAR TO matches the whole text. It has the wildcards of LIKE, and a dot is an ordinary character.
SELECT s, s SIMILAR TO 'a%' AS a, s SIMILAR TO '(a|x)_[b-c]+' AS b, s NOT SIMILAR TO 'a.c' AS c,
  s SIMILAR TO '%!%' ESCAPE '!' AS d, s SIMILAR TO s AS e
FROM (VALUES ('abc'), ('xabc'), ('a.c'), ('5%'), (NULL)) t(s) ORDER BY s;

-- LIKE takes any escape character, and a backslash is then an ordinary one.
SELECT s, s LIKE '%!%' ESCAPE '!' AS a, s LIKE 'a\_' ESCAPE '!' AS b FROM (VALUES ('5%'), ('a\b'), ('a_')) t(s) ORDER BY s;
