//! `unskew demo`: the doctors' write skew on a throwaway server, directly and through the proxy.

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::ensure;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::sandbox::postgres::{Options, Postgres, connect};
use crate::sandbox::proxy::Proxy;

const SETUP: &str = "DROP TABLE IF EXISTS doctors;
    CREATE TABLE doctors (name text PRIMARY KEY, on_call boolean NOT NULL);
    INSERT INTO doctors VALUES ('Alice', true), ('Bob', true)";
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ";
const COUNT: &str = "SELECT count(*) FROM doctors WHERE on_call";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Keep the server and the proxy up afterwards, until Ctrl-C [default: on a terminal]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    stay: Option<bool>,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    println!("Starting a throwaway PostgreSQL, and unskew in front of it.");
    let server = Postgres::start(Options::default())?;
    let direct = server.url("postgres");
    let proxy = Proxy::start(&mut Proxy::command(&std::env::current_exe()?, &direct, &[]))?;
    let proxied = server.url_via(proxy.listen.port(), "postgres");

    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        println!("\nAlice and Bob are on call, and both feel ill. Each may go home if the other stays.");
        println!("\n1. Directly, under snapshot isolation\n");
        let left = both_ask_to_leave(&direct).await?;
        ensure!(left == 0, "the server prevented the write skew by itself, which leaves nothing to show");
        println!("\n   Nobody is on call. Each transaction kept the rule, and together they broke it: write skew.");

        println!("\n2. The same statements through unskew\n");
        let left = both_ask_to_leave(&proxied).await?;
        ensure!(left == 1, "{left} doctors are on call, where there should be one:\n{}", proxy.process.log());
        println!("\n   One doctor is still on call, as if the transactions had run one after the other.");

        if args.stay.unwrap_or_else(|| std::io::stdin().is_terminal() && std::io::stdout().is_terminal()) {
            connect(&proxied).await?.batch_execute(SETUP).await?;
            println!("\nBoth doctors are back on call. Try it yourself, from two terminals:\n");
            println!("   psql {proxied}");
            println!("\nConflicts and metrics are at http://{}/. Ctrl-C stops and removes everything.", proxy.metrics);
            tokio::signal::ctrl_c().await?;
        }
        Ok(ExitCode::SUCCESS)
    })
}

/// Plays the two requests against each other, and gives the number of doctors left on call.
async fn both_ask_to_leave(url: &str) -> anyhow::Result<i64> {
    let alice = Doctor { name: "Alice", client: connect(url).await? };
    let bob = Doctor { name: "Bob", client: connect(url).await? };
    alice.client.batch_execute(SETUP).await?;
    for doctor in [&alice, &bob] {
        doctor.send(BEGIN).await?;
        doctor.send(COUNT).await?;
    }
    for doctor in [&alice, &bob] {
        doctor.send(&format!("UPDATE doctors SET on_call = false WHERE name = '{}'", doctor.name)).await?;
    }
    for doctor in [&alice, &bob] {
        if !doctor.send("COMMIT").await? {
            println!("\n   {} tries again, sees that nobody else is left, and stays.\n", doctor.name);
            for sql in [BEGIN, COUNT, "COMMIT"] {
                doctor.send(sql).await?;
            }
        }
    }
    Ok(alice.client.query_one(COUNT, &[]).await?.try_get(0)?)
}

struct Doctor {
    name: &'static str,
    client: Client,
}

impl Doctor {
    /// Runs and prints a statement. Gives `false` for a serialization failure.
    async fn send(&self, sql: &str) -> anyhow::Result<bool> {
        print!("   {:<6} {sql:<58} ", self.name);
        let error = match self.client.simple_query(sql).await {
            Ok(messages) => {
                let value = messages.iter().find_map(|message| match message {
                    SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten(),
                    _ => None,
                });
                println!("{}", value.unwrap_or("ok"));
                return Ok(true);
            }
            Err(error) => error,
        };
        let Some(refusal) = error.as_db_error().filter(|e| *e.code() == SqlState::T_R_SERIALIZATION_FAILURE) else {
            println!("failed");
            return Err(error.into());
        };
        println!("ERROR 40001\n");
        for line in refusal.message().lines().chain(refusal.detail().unwrap_or_default().lines()) {
            println!("          {line}");
        }
        Ok(false)
    }
}
