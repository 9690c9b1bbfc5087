CREATE TABLE shifts (
    id int PRIMARY KEY,
    name text NOT NULL
);
CREATE TABLE doctors (
    name text PRIMARY KEY,
    shift int NOT NULL REFERENCES shifts,
    on_call boolean NOT NULL
);

INSERT INTO shifts VALUES (1, 'day'), (2, 'night');
INSERT INTO doctors VALUES ('Alice', 1, true), ('Bob', 1, true), ('Carol', 2, true), ('Dan', 2, true);
