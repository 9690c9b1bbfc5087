CREATE SCHEMA other;
CREATE TABLE other.t (id int);
CREATE TYPE mood AS ENUM ('sad');

----

COPY a (id, n) TO STDOUT
--> read a (id, n)

COPY (SELECT n FROM a WHERE id = 1) TO STDOUT WITH (FORMAT csv)
--> read a (id, n) where id = 1

COPY (DELETE FROM b WHERE id = 1 RETURNING m) TO STDOUT
--> read b (id, m) where id = 1
--> delete from b where id = 1

DECLARE c NO SCROLL CURSOR WITH HOLD FOR SELECT n FROM a WHERE id = 1
--> read a (id, n) where id = 1

EXPLAIN (COSTS off, ANALYZE false) DELETE FROM a

EXPLAIN ANALYZE VERBOSE DELETE FROM a WHERE id = 1
--> read a (id) where id = 1
--> delete from a where id = 1

--! PREPARE p AS SELECT 1
EXPLAIN EXECUTE p
--> read everything
--> update everything
--> effects: schema, session, irreversible
--> falls back on everything: it is a kind of statement that is not analysed

ANALYZE a, b
--> effects: writes

TRUNCATE ONLY a, b RESTART IDENTITY
--> read b
--> read a
--> delete from b, visibly to running transactions
--> delete from a, visibly to running transactions

UPDATE pg_settings SET setting = 'other' WHERE name = 'search_path'
--> effects: writes, session

CREATE TABLE c (id int REFERENCES a)
--> effects: writes, schema

CREATE INDEX ON a (n)
--> check none in a
--> effects: writes, schema

GRANT SELECT ON a TO PUBLIC
--> effects: writes, schema

CREATE TABLE c (k) AS SELECT n FROM a WHERE id = 1 WITH DATA
--> read a (id, n) where id = 1
--> insert into everything
--> effects: schema, session

CREATE TABLE c AS TABLE a WITH NO DATA
--> effects: writes, schema

SELECT n INTO TEMP c FROM a WHERE id = 1
--> read a (id, n) where id = 1
--> effects: writes

ALTER TABLE IF EXISTS ONLY b ADD FOREIGN KEY (a) REFERENCES a, ADD n int
--> check none in b
--> check none in a
--> effects: writes, schema

DROP TABLE IF EXISTS b, missing
--> check latest b
--> delete from b, visibly to running transactions
--> effects: schema, unknown name

DROP SCHEMA other CASCADE
--> check latest other.t
--> delete from other.t, visibly to running transactions
--> effects: schema, session

ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'
--> read everything
--> update everything, visibly to running transactions
--> effects: schema, session
--> falls back on everything: it may change or drop any table

DO 'BEGIN CREATE TABLE c (); END'
--> read everything
--> update everything
--> effects: schema, session, irreversible, commits
--> falls back on everything: it changes the schema
