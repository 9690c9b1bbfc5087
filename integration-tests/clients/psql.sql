\set ON_ERROR_STOP on
INSERT INTO sample VALUES (1, 'naïve ''quote'' \ 日本', -12345.678, 0.1, true, '2024-02-29',
    '2024-02-29 23:59:59.999999Z', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '\x00ff5c', '{1,NULL,3}', '{"a": [1]}');
PREPARE add (int) AS INSERT INTO sample (id) VALUES ($1);
EXECUTE add (2) \; EXECUTE add (3) \; UPDATE sample SET flag = false WHERE id > 1;
DELETE FROM sample WHERE id = 3 \gdesc
COPY sample (id, word) FROM STDIN;
4	four
5	\N
\.
\copy (SELECT * FROM sample ORDER BY id) TO STDOUT CSV
\set FETCH_COUNT 2
SELECT id FROM sample ORDER BY id;
\unset FETCH_COUNT
\d sample
\dt
\set ON_ERROR_STOP off
\set ON_ERROR_ROLLBACK on
BEGIN;
UPDATE sample SET word = 'é' WHERE id = 2 \; UPDATE sample SET word = 'é' WHERE nothing;
DELETE FROM sample WHERE id = 5;
COMMIT;
SELECT count(*) FROM sample;
