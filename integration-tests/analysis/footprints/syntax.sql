CREATE TABLE t (id int PRIMARY KEY, "interval" int, arr int[], "é" text, x text, "values" int, "set" int);
CREATE UNIQUE INDEX ON t (lower(x));
INSERT INTO t (id) VALUES (1);

----

SELECT FROM a, b WHERE a.id = 1 AND b.id = 2 FOR NO KEY UPDATE OF a, b NOWAIT FOR KEY SHARE SKIP LOCKED
--> read a (id) where id = 1
--> read b (id) where id = 2

SELECT FROM a WHERE id = 1 ORDER BY n USING > NULLS LAST OFFSET 1 ROW FETCH FIRST ROW WITH TIES FOR SHARE
--> read a (id, n) where id = 1

TABLE b
--> read b (id, a, m)

SELECT FROM a WHERE id = 1 AND EXISTS (TABLE ONLY b)
--> read a (id) where id = 1
--> read b ()

SELECT FROM ROWS FROM (generate_series(1, (SELECT n FROM a WHERE id = 1)), json_to_record('{}') AS (k int)) WITH ORDINALITY r
--> read a (id, n) where id = 1

WITH RECURSIVE r (i) AS (SELECT id FROM a WHERE id = 1 UNION ALL SELECT i FROM r) CYCLE i SET seen USING path SELECT seen FROM r
--> read a (id) where id = 1

SELECT (b).*, (b).m FROM b WHERE id = 1
--> read b where id = 1

SELECT concat(VARIADIC ARRAY[s]), make_interval(days => n) FROM a WHERE g ISNULL AND id NOTNULL
--> read a (id, g, n, s) where id is not null and g is null

SELECT n ISNULL FROM a WHERE id BETWEEN SYMMETRIC (2) AND 1
--> read a (id, n) where 1 <= id <= 2

SELECT FROM a WHERE id = 1 AND s LIKE ALL (ARRAY['a%']) AND s NOT ILIKE ANY (SELECT m::text FROM b WHERE id = 2)
--> read a (id, s) where id = 1
--> read b (id, m) where id = 2

SELECT sum(n) FILTER (WHERE g > 0) OVER (w ROWS BETWEEN 1 PRECEDING AND CURRENT ROW EXCLUDE TIES) FROM a WHERE id = 1 WINDOW w AS (ORDER BY s)
--> read a (id, g, n, s) where id = 1

SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY n), string_agg(s, ',' ORDER BY id DESC) FROM a GROUP BY GROUPING SETS ((g), ())
--> read a (id, g, n, s)

-- Strings with numeric escapes or in pieces are not read, and may be anything.
SELECT FROM a WHERE id = 1 AND s IN ('a'
    'b', U&'!0061' UESCAPE '!', E'\xc3\xa9')
--> read a (id, s) where id = 1 and s is not null

SELECT FROM a WHERE s IN ('a''''b', $q$x'y$q$, E'\t\'')
--> read a (s) where s in ('\t\'', 'a\'\'b', 'x\'y')

SELECT n end FROM a WHERE id = 1
--> read a (id, n) where id = 1

SELECT n xor, g regexp, s like, id collate FROM a WHERE id = 1
--> read a (id, g, n, s) where id = 1

SELECT interval FROM t WHERE id = 1
--> read t (id, interval) where id = 1

SELECT interval + 1, interval '1' day, values FROM t WHERE id = 1
--> read t (id, interval, values) where id = 1

SELECT 'a' ||--'
  (SELECT s FROM a WHERE id = 1)
--> read a (id, s) where id = 1

SELECT U&"\0067", U&"!006E" UESCAPE '!' FROM a WHERE id = 1
--> read a (id, g, n) where id = 1

SELECT FROM a WHERE id>-1 AND g>=-1 AND n<>-1
--> read a (id, g, n) where id > -1 and g >= -1 and (n < -1 or n > -1)

SELECT FROM a anti JOIN b ON b.a = anti.id WHERE anti.id = 1
--> read a (id) where id = 1
--> read b (a) where a = 1

SELECT FROM a WHERE NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT
  NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT id <> 1
--> read a (id) where id = 1

SELECT FROM a WHERE id = -2^2 AND g = ~1+1 AND n OPERATOR(pg_catalog.=) 1 + 2 AND s || 'a' ~ 'b'
--> read a (id, g, n, s) where n = 3

SELECT FROM a WHERE CAST(id AS bigint) = CAST('1' AS numeric(3, 1)) AND s = 'abcd'::character varying(2) AND g = int '3'
--> read a (id, g, s) where id = 1 and g = 3 and s = 'ab'

SELECT extract(year FROM now() AT TIME ZONE s), substring(s FROM n FOR 1), trim(BOTH FROM s), position('a' IN s), left(s, 1) FROM a WHERE id = 3
--> read a (id, n, s) where id = 3

SELECT FROM a WHERE s = 'a' COLLATE "POSIX" AND id IN (VALUES (1), (2)) AND g = ANY (ARRAY(SELECT m FROM b WHERE id = 1))
--> read a (id, g, s) where id in (1, 2)
--> read b (id, m) where id = 1

SELECT FROM a WHERE id IN ((SELECT a FROM b WHERE a = 1) UNION (SELECT id FROM b WHERE id = 2))
--> read a (id) where id = 1 or id = 2
--> read b (a) where a = 1
--> read b (id) where id = 2

SELECT FROM a TABLESAMPLE system (50) REPEATABLE (1) WHERE id = 1
--> read a (id) where id = 1

(SELECT id FROM a WHERE g = 1) ORDER BY n LIMIT ALL
--> read a (id, g, n) where g = 1

UPDATE t SET arr[1] = 2, set = (arr[2:3] IS NULL)::int WHERE id = 1
--> read t (id, arr, x) where id = 1
--> update t (arr, set) where id = 1 and interval is null and é is null and x is null and values is null
--> claims 1
--> returns 4 more

INSERT INTO t (id, x, é) VALUES (2, 'A', upper('b')) ON CONFLICT (lower(x)) DO NOTHING
--> check none in t (id) where id = 2
--> check none in t (x)
--> insert into t giving id = 2 and interval is null and arr is null and é = 'B' and x = 'A' and values is null and set is null
--> returns 1 more

--! DECLARE c CURSOR FOR SELECT FROM b WHERE id = 1 FOR UPDATE; FETCH c
UPDATE b SET m = 0 WHERE CURRENT OF c
--> read b ()
--> update b (m) where id = 1 and a = 1 giving id = 1 and a = 1 and m = 0
--> claims 1
--> returns 2 more

MERGE INTO t USING a ON t.id = a.id AND false WHEN NOT MATCHED AND a.id = 9 THEN INSERT DEFAULT VALUES
--> read t (id)
--> read a (id)
--> effects: writes
--> falls back on t
--> falls back on a

SELECT COLLATION FOR ((SELECT s FROM a WHERE id = 1))
--> read everything
--> update everything
--> effects: schema, session, irreversible
--> falls back on everything: its syntax is not understood
