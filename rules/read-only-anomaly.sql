CREATE TABLE customers (
    id int PRIMARY KEY,
    name text NOT NULL
);
CREATE TABLE savings_accounts (
    id int PRIMARY KEY,
    balance numeric(12, 2) NOT NULL,
    customer int NOT NULL UNIQUE REFERENCES customers
);
CREATE TABLE checking_accounts (
    id int PRIMARY KEY,
    balance numeric(12, 2) NOT NULL,
    customer int NOT NULL UNIQUE REFERENCES customers
);

INSERT INTO customers VALUES (1, 'Sheldon'), (2, 'Leonard');
INSERT INTO savings_accounts VALUES (10, 0, 1), (20, 80, 2);
INSERT INTO checking_accounts VALUES (101, 0, 1), (102, 18, 2);
