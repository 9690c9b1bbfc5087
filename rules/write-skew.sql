CREATE TABLE people (
    id int PRIMARY KEY,
    name text NOT NULL,
    spouse int REFERENCES people
);
CREATE TABLE accounts (
    id int PRIMARY KEY,
    balance numeric(12, 2) NOT NULL,
    customer int NOT NULL REFERENCES people
);
CREATE INDEX ON accounts (customer);

INSERT INTO people VALUES (1, 'Sheldon', 2), (2, 'Amy', 1), (3, 'Leonard', NULL), (4, 'Penny', NULL);
INSERT INTO accounts VALUES (1, 50, 1), (2, 50, 2), (3, 100, 4);
