-- A guest looks for a free room for three nights, hesitates, and books it. Two guests seldom want the same nights.
\set room random(1, 50)
\set arrival random(1, 1000000)
\set earliest :arrival - 2
\set latest :arrival + 2
BEGIN;
SELECT count(*) AS clashes FROM stay WHERE room = :room AND arrival >= :earliest AND arrival <= :latest \gset
\sleep 2 ms
\if :clashes = 0
    INSERT INTO stay (room, arrival) VALUES (:room, :arrival);
\endif
COMMIT;
