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
-- (customer, balance) is not unique on purpose: keeping it so is the daemon's job.
CREATE TABLE mails (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    customer int NOT NULL REFERENCES customers,
    balance numeric(12, 2) NOT NULL
);
CREATE INDEX ON mails (customer, balance);
