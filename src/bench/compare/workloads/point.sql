-- An autocommit read by key, where the hop is all there is to pay for.
\set client random(1, 100000)
SELECT balance FROM savings WHERE client = :client;
