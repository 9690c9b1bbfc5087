-- Only the common tables.

----

SELECT count(*) FROM a
--> read a ()

SELECT n FROM a WHERE id = 1 OR g BETWEEN 2 AND 2 + 3
--> read a (id, g, n) where id = 1 or 2 <= g <= 5

SELECT FROM a WHERE NOT (id < 3 OR g IS NULL) AND n NOT IN (1, 2)
--> read a (id, g, n) where id >= 3 and g is not null and (n < 1 or 1 < n < 2 or n > 2)

SELECT FROM a WHERE id = ANY ($1) AND s LIKE $2
--$ {1,2,NULL}
--$ an_%
--> read a (id, s) where id in (1, 2) and s starts with 'an'

SELECT FROM a WHERE id <> ALL (ARRAY[1, 2]) AND n >= ALL (ARRAY[1, 2])
--> read a (id, n) where (id < 1 or 1 < id < 2 or id > 2)

SELECT FROM a WHERE (id, g) IN ((1, 2), (3, 4))
--> read a (id, g) where id = 1 and g = 2 or id = 3 and g = 4

SELECT FROM a WHERE (g, n) > (1, 10)
--> read a (g, n) where g > 1 or g = 1 and n > 10

SELECT FROM a WHERE g IS NOT DISTINCT FROM NULL AND ($1::int IS NULL OR id = $1)
--$ 4
--> read a (id, g) where id = 4 and g is null

SELECT FROM a WHERE abs(id) = 1
--> read a (id)
--> falls back on a

-- A parameter takes its type from its first use, here a date.
SELECT FROM a WHERE current_date > $1 AND s = $1::text
--$ 20200102
--> read a (s) where s is not null

SELECT a.n, b.m FROM a JOIN b ON b.a = a.id WHERE a.id = 1
--> read a (id, n) where id = 1
--> read b (a, m) where a = 1

SELECT m FROM a JOIN b USING (id) WHERE id = 1
--> read a (id) where id = 1
--> read b (id, m) where id = 1

SELECT FROM a NATURAL JOIN b WHERE id = 1 AND g = 2
--> read a (id, g) where id = 1 and g = 2
--> read b (id) where id = 1

SELECT FROM a, b WHERE a.id = 1 AND (b.a = a.id OR b.id = a.id)
--> read a (id) where id = 1
--> read b (id, a) where a = 1 or id = 1

-- The rows of b that keep the NULL-extended row away matter, although none is in the result.
SELECT FROM a LEFT JOIN b ON b.a = a.id WHERE a.id = 1 AND b.m IS NULL
--> read a (id) where id = 1
--> read b (a, m) where a = 1

SELECT FROM a LEFT JOIN b ON b.a = a.id AND a.g = 2 AND b.m = 3
--> read a (id, g)
--> read b (a, m) where m = 3

SELECT FROM a LEFT JOIN b ON b.a = a.id WHERE b.a = 1
--> read a (id) where id = 1
--> read b (a) where a = 1

SELECT FROM b RIGHT JOIN a ON b.a = a.id LEFT JOIN b c ON c.id = b.a WHERE a.id = 1
--> read b (a) where a = 1
--> read a (id) where id = 1
--> read b (id) where id = 1

SELECT FROM a LEFT JOIN (SELECT a, 1 AS one FROM b) x ON x.a = a.id WHERE a.g = x.one
--> read a (id, g)
--> read b (a)
--> falls back on a
--> falls back on b

SELECT FROM a FULL JOIN b ON b.a = a.id WHERE a.id = 1
--> read a (id) where id = 1
--> read b (a) where a = 1

SELECT FROM a WHERE EXISTS (SELECT * FROM b WHERE b.a = a.id AND b.a = 1)
--> read a (id) where id = 1
--> read b (a) where a = 1

SELECT FROM a WHERE id = 1 AND NOT EXISTS (SELECT FROM b WHERE b.a = a.id AND m = 2)
--> read a (id) where id = 1
--> read b (a, m) where a = 1 and m = 2

SELECT FROM a WHERE id = 1 AND id NOT IN (SELECT a FROM b)
--> read a (id) where id = 1
--> read b (a) where a = 1 or a is null

SELECT (SELECT sum(m) FROM b WHERE b.a = a.id) FROM a WHERE id = 1
--> read a (id) where id = 1
--> read b (a, m) where a = 1

SELECT FROM a, LATERAL (SELECT m FROM b WHERE b.a = a.id ORDER BY m LIMIT 1) x WHERE a.id = 1 AND x.m = 5
--> read a (id) where id = 1
--> read b (a, m) where a = 1

SELECT m FROM (SELECT * FROM a WHERE id = 1 LIMIT 1) x LEFT JOIN b ON b.a = x.id
--> read a (id) where id = 1
--> read b (a, m) where a = 1

SELECT FROM (SELECT id, g FROM a ORDER BY n LIMIT 1) x WHERE id = 1
--> read a (id, n)
--> falls back on a

SELECT FROM (SELECT id, rank() OVER (ORDER BY n) FROM a) x WHERE id = 1
--> read a (id, n)
--> falls back on a

SELECT FROM (SELECT DISTINCT ON (g) id FROM a) x WHERE id = 1
--> read a (id, g)
--> falls back on a

SELECT total FROM (SELECT g, sum(n) AS total FROM a GROUP BY g) x WHERE g = 1
--> read a (g, n) where g = 1

SELECT FROM (SELECT g FROM a GROUP BY ROLLUP (g)) x WHERE g IS NULL
--> read a (g)

-- An aggregate gives a row even if nothing matches, so it says nothing of a.
SELECT FROM a WHERE EXISTS (SELECT count(*) FROM b WHERE a.id = 1)
--> read a (id)
--> read b ()
--> falls back on a

SELECT FROM a WHERE EXISTS (SELECT (SELECT max(b.m)) FROM b WHERE a.id = 1)
--> read a (id)
--> read b (m)
--> falls back on a

SELECT FROM (SELECT id FROM a EXCEPT SELECT a FROM b) x WHERE id = 1
--> read a (id) where id = 1
--> read b (a) where a = 1

SELECT FROM a JOIN (VALUES (1), (2)) v (k) ON a.id = v.k WHERE a.g NOT IN (v.k)
--> read a (id, g) where id in (1, 2)

SELECT FROM a JOIN unnest($1::int[]) WITH ORDINALITY wanted (id, place) USING (id)
--$ {1,2}
--> read a (id) where id in (1, 2)

SELECT FROM a, unnest(ARRAY[1]::int[], ARRAY[2, 3]::int[]) u (x, y) WHERE g IS NOT DISTINCT FROM u.x AND a.id = y
--> read a (id, g) where id in (2, 3) and g in (null, 1)

WITH a AS (SELECT id, m AS n FROM b), c AS (SELECT n FROM public.a) SELECT n FROM a WHERE id = 1
--> read b (id, m) where id = 1

WITH a AS (SELECT id FROM a WHERE g = 1) SELECT FROM a x, a y WHERE x.id = 1 AND y.id = 2
--> read a (id, g) where id = 1 and g = 1
--> read a (id, g) where id = 2 and g = 1

WITH RECURSIVE up (id) AS (SELECT id FROM b WHERE id = 1 UNION SELECT b.a FROM b JOIN up USING (id)) SELECT FROM up WHERE id = 2
--> read b (id) where id = 1
--> read b (id, a)
--> falls back on b

SELECT a FROM a WHERE id = 1
--> read a where id = 1

SELECT a.to_json FROM a WHERE id = 1
--> read a where id = 1

SELECT xmin FROM a WHERE id = 1
--> read a where id = 1

SELECT id FROM a x (g, id) WHERE g = 1
--> read a (id, g) where id = 1

-- The columns of a function are not known, so `id` may be one of them.
SELECT FROM a WHERE EXISTS (SELECT FROM generate_series(1, 3) id WHERE id = 1)
--> read a (id)
--> falls back on a

SELECT relname, pg_get_userbyid(relowner) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname ~ '^p'

SELECT table_name FROM information_schema.tables WHERE table_schema = current_schema

SELECT FROM missing
--> read everything
--> effects: writes, schema, session, irreversible, unknown name
--> falls back on everything: it names relation missing, which is not in the catalog
--> fails with 42P01
