//! `unskew demo`: the doctors' write skew on a throwaway server, directly and through the proxy.

mod firebird;
mod postgres;

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::ensure;

use crate::sandbox::proxy::Proxy;

const CREATE: &str = "CREATE TABLE doctors (name varchar(20) PRIMARY KEY, on_call boolean NOT NULL)";
const COUNT: &str = "SELECT count(*) FROM doctors WHERE on_call";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Keep the server and the proxy up afterwards, until Ctrl-C [default: on a terminal]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    stay: Option<bool>,
    /// Show it on Firebird, which has no serializable level of its own
    #[arg(long)]
    firebird: bool,
}

/// A throwaway server.
trait Stage {
    const BEGIN: &str;

    fn port(&self) -> u16;
    /// The URL of its database, when that is reached at a port.
    fn url(&self, port: u16) -> String;
    /// The command that opens its own shell there.
    fn shell(&self, port: u16) -> String;
    async fn connect(&self, port: u16) -> anyhow::Result<impl Connection>;
}

trait Connection {
    /// Outside a transaction, the statement commits by itself.
    async fn send(&mut self, sql: &str) -> anyhow::Result<Answer>;
}

enum Answer {
    /// The first value of the result, if there is one.
    Done(Option<String>),
    /// A serialization failure, which has ended the transaction.
    Refused(String),
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let stay = args.stay.unwrap_or_else(|| std::io::stdin().is_terminal() && std::io::stdout().is_terminal());
    println!(
        "Starting a throwaway {}, and unskew in front of it.",
        if args.firebird { "Firebird" } else { "PostgreSQL" }
    );
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        match args.firebird {
            true => tell(&firebird::start().await?, stay).await,
            false => tell(&postgres::start()?, stay).await,
        }
    })?;
    Ok(ExitCode::SUCCESS)
}

async fn tell(stage: &impl Stage, stay: bool) -> anyhow::Result<()> {
    let mut setup = stage.connect(stage.port()).await?;
    for sql in [CREATE, "INSERT INTO doctors VALUES ('Alice', true)", "INSERT INTO doctors VALUES ('Bob', true)"] {
        setup.send(sql).await?;
    }
    let proxy = Proxy::start(&mut Proxy::command(&std::env::current_exe()?, &stage.url(stage.port()), &[]))?;

    println!("\nAlice and Bob are on call, and both feel ill. Each may go home if the other stays.");
    println!("\n1. Directly, under snapshot isolation\n");
    let left = both_ask_to_leave(stage, stage.port()).await?;
    ensure!(left == "0", "the server prevented the write skew by itself, which leaves nothing to show");
    println!("\n   Nobody is on call. Each transaction kept the rule, and together they broke it: write skew.");

    println!("\n2. The same statements through unskew\n");
    let left = both_ask_to_leave(stage, proxy.listen.port()).await?;
    ensure!(left == "1", "{left} doctors are on call, where there should be one:\n{}", proxy.process.log());
    println!("\n   One doctor is still on call, as if the transactions had run one after the other.");

    if stay {
        println!("\nBoth doctors are back on call. Try it yourself, from two terminals:\n");
        println!("   {}", stage.shell(proxy.listen.port()));
        println!("\nConflicts and metrics are at http://{}/. Ctrl-C stops and removes everything.", proxy.metrics);
        tokio::signal::ctrl_c().await?;
    }
    Ok(())
}

/// Plays the two requests against each other, gives the number of doctors left on call, and calls both back.
async fn both_ask_to_leave<S: Stage>(stage: &S, port: u16) -> anyhow::Result<String> {
    let mut doctors = [("Alice", stage.connect(port).await?), ("Bob", stage.connect(port).await?)];
    for doctor in &mut doctors {
        show(doctor, S::BEGIN).await?;
        show(doctor, COUNT).await?;
    }
    for doctor in &mut doctors {
        let leave = format!("UPDATE doctors SET on_call = false WHERE name = '{}'", doctor.0);
        show(doctor, &leave).await?;
    }
    for doctor in &mut doctors {
        if !show(doctor, "COMMIT").await? {
            println!("\n   {} tries again, sees that nobody else is left, and stays.\n", doctor.0);
            for sql in [S::BEGIN, COUNT, "COMMIT"] {
                show(doctor, sql).await?;
            }
        }
    }
    let [(_, alice), _] = &mut doctors;
    let Answer::Done(Some(left)) = alice.send(COUNT).await? else { anyhow::bail!("cannot count the doctors") };
    alice.send("UPDATE doctors SET on_call = true").await.and(Ok(left))
}

/// Runs and prints a statement. Gives `false` for a serialization failure.
async fn show((name, connection): &mut (&str, impl Connection), sql: &str) -> anyhow::Result<bool> {
    print!("   {name:<6} {sql:<58} ");
    let answer = connection.send(sql).await.inspect_err(|_| println!("failed"))?;
    match &answer {
        Answer::Done(value) => println!("{}", value.as_deref().unwrap_or("ok")),
        Answer::Refused(why) => {
            println!("ERROR 40001\n");
            why.lines().for_each(|line| println!("          {line}"));
        }
    }
    Ok(matches!(answer, Answer::Done(_)))
}
