CREATE TABLE client (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE savings (client int PRIMARY KEY, balance bigint NOT NULL);
CREATE TABLE checking (client int PRIMARY KEY, balance bigint NOT NULL);
INSERT INTO client SELECT n, 'client ' || n FROM generate_series(1, 100000) n;
INSERT INTO savings SELECT id, 5000 FROM client;
INSERT INTO checking TABLE savings;

CREATE TABLE room (id int PRIMARY KEY);
INSERT INTO room SELECT generate_series(1, 50);
CREATE TABLE stay (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, room int NOT NULL, arrival int NOT NULL);
CREATE INDEX ON stay (room, arrival);
