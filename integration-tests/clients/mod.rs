//! Real programs and drivers, unchanged, through the proxy.
//!
//! Each driver's script exercises types, prepared statements, batches and COPY where it has it, and then plays the
//! doctors' write skew and prints how that ended. It runs directly too, where the skew must commit.

mod bench;
mod demo;
mod drivers;
mod pgbouncer;
mod programs;
mod tokio_postgres;

/// What the scripts find in their database.
const TABLES: &str = "
    CREATE TABLE doctor (name text PRIMARY KEY, on_call bool NOT NULL);
    INSERT INTO doctor VALUES ('Alice', true), ('Bob', true);
    CREATE TABLE sample (id int PRIMARY KEY, word text, amount numeric(12, 3), ratio float8, flag bool, day date,
                         moment timestamptz, key uuid, bytes bytea, list int[], document jsonb)";

const COUNT: &str = "SELECT count(*) FROM doctor WHERE on_call";
