//! A throwaway PostgreSQL server.

use std::fmt::Write;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use nix::sys::signal::Signal;

use super::{Process, Scratch, find_program, on_free_port};

/// Names the directory that holds `initdb` and `postgres`. It does not start with `UNSKEW_`, which marks the proxy's
/// own settings.
pub const BIN_VARIABLE: &str = "PG_BINDIR";

pub const SUPERUSER: &str = "postgres";

/// Directories that packagers install into, each with how the names of its PostgreSQL versions start.
const USUAL_PLACES: [(&str, &str); 6] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/local", "pgsql"),
    ("/opt/homebrew/opt", "postgresql@"),
    ("/usr/local/opt", "postgresql@"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];

/// The programs of one PostgreSQL version.
#[derive(Clone, Debug)]
pub struct Installation {
    bin: PathBuf,
}

impl Installation {
    /// The one named by [`BIN_VARIABLE`], else the one on `PATH`, else the newest in the usual places.
    pub fn find() -> anyhow::Result<Self> {
        if let Some(bin) = std::env::var_os(BIN_VARIABLE).filter(|bin| !bin.is_empty()) {
            return Self::at(Path::new(&bin)).with_context(|| format!("{BIN_VARIABLE} is wrong"));
        }
        let on_path = find_program("initdb").and_then(|initdb| Some(initdb.canonicalize().ok()?.parent()?.to_owned()));
        let usual = USUAL_PLACES.iter().flat_map(|&(parent, prefix)| versions(parent, prefix));
        on_path.into_iter().chain(usual).find_map(|bin| Self::at(&bin).ok()).with_context(|| {
            format!("no PostgreSQL server is installed; install one, or set {BIN_VARIABLE} to the directory of initdb")
        })
    }

    pub fn at(bin: &Path) -> anyhow::Result<Self> {
        for program in ["initdb", "postgres"] {
            ensure!(bin.join(program).is_file(), "{} does not hold {program}", bin.display());
        }
        Ok(Self { bin: bin.canonicalize()? })
    }

    /// A client program of the same version, such as `psql` or `pgbench`, or else the one on the `PATH`.
    pub fn client(&self, program: &str) -> Command {
        let own = self.bin.join(program);
        let mut command = Command::new(if own.is_file() { &own } else { Path::new(program) });
        // The libraries of another release may be too old for it.
        if own.is_file() {
            self.prepare(&mut command)
        } else {
            remove_settings(&mut command)
        }
        command
    }

    fn prepare(&self, command: &mut Command) {
        remove_settings(command);
        let mut libraries = self.bin.with_file_name("lib").into_os_string();
        if let Some(inherited) = std::env::var_os("LD_LIBRARY_PATH") {
            libraries.push(":");
            libraries.push(inherited);
        }
        command.env("LD_LIBRARY_PATH", libraries);
    }

    fn reachable_from(&self, scratch: &Scratch) -> anyhow::Result<Self> {
        let (home, bin) = self.bin.parent().zip(self.bin.file_name()).context("the programs have no directory")?;
        Self::at(&scratch.within_reach(home)?.join(bin))
    }
}

/// Removes the user's `PG*` variables, which would redirect a program.
fn remove_settings(command: &mut Command) {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG")) {
        command.env_remove(name);
    }
}

/// The `bin` directories of the versions under `parent`, newest first.
fn versions(parent: &str, prefix: &str) -> Vec<PathBuf> {
    let mut found: Vec<(u32, PathBuf)> = Vec::new();
    for entry in std::fs::read_dir(parent).into_iter().flatten().flatten() {
        if let Some(version) = entry.file_name().to_string_lossy().strip_prefix(prefix) {
            let major = version.split('.').next().and_then(|major| major.parse().ok());
            found.push((major.unwrap_or(0), entry.path().join("bin")));
        }
    }
    found.sort();
    found.into_iter().rev().map(|(_, bin)| bin).collect()
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// `None` uses [`Installation::find`].
    pub installation: Option<Installation>,
    /// Server settings, which override the sandbox's own.
    pub settings: Vec<(String, String)>,
    /// Lines of `pg_hba.conf`, ahead of those that ask everyone on loopback for a password.
    pub hba: Vec<String>,
    pub tls: Option<Tls>,
}

impl Options {
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }
}

/// The server's identity, as PEM text.
#[derive(Clone, Debug)]
pub struct Tls {
    pub certificate: String,
    pub key: String,
}

/// A running server on a loopback port, and on a Unix socket in a private directory.
///
/// Other users of the machine can reach the port, and a superuser can run programs, so [`SUPERUSER`] has a random
/// password.
#[derive(Debug)]
pub struct Postgres {
    process: Process,
    port: u16,
    password: String,
    installation: Installation,
    scratch: Scratch,
}

impl Postgres {
    /// Blocks until the server accepts connections, for about a second.
    pub fn start(options: Options) -> anyhow::Result<Self> {
        let scratch = Scratch::new()?;
        let installation =
            options.installation.clone().map_or_else(Installation::find, Ok)?.reachable_from(&scratch)?;
        let password = format!("{:032x}", rand::random::<u128>());
        let mut initdb = scratch.command(installation.bin.join("initdb"));
        installation.prepare(&mut initdb);
        initdb.args(["--pgdata=data", "--no-sync", "--encoding=UTF8", "--locale=C", "--username", SUPERUSER]);
        initdb.args(["--auth=scram-sha-256", "--pwfile"]).arg(scratch.write("password", &password)?);
        let mut initdb = Process::spawn(initdb.env("LC_ALL", "C"), Signal::SIGTERM, &scratch)?;
        ensure!(initdb.wait()?.success(), "initdb failed:\n{}", initdb.log().trim_end());
        configure(&scratch, options)?;
        let (process, port) = on_free_port(|port| Ok((launch(&installation, &scratch, port)?, port)))?;
        Ok(Self { process, port, password, installation, scratch })
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The password of [`SUPERUSER`].
    pub fn password(&self) -> &str {
        &self.password
    }

    /// The superuser's URL for a database.
    pub fn url(&self, database: &str) -> String {
        self.url_via(self.port, database)
    }

    /// The same URL for a proxy or pooler on another loopback port.
    pub fn url_via(&self, port: u16, database: &str) -> String {
        format!("postgres://{SUPERUSER}:{}@127.0.0.1:{port}/{database}", self.password)
    }

    pub fn socket_directory(&self) -> &Path {
        self.scratch.path()
    }

    pub fn installation(&self) -> &Installation {
        &self.installation
    }

    /// The log since the latest start.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Shuts down in good order: sessions are told, and their transactions roll back.
    pub fn stop(&mut self) -> anyhow::Result<()> {
        self.end(Signal::SIGINT)
    }

    /// Stops with no checkpoint, so that the next start has to recover from the log.
    pub fn crash(&mut self) -> anyhow::Result<()> {
        self.end(Signal::SIGQUIT)
    }

    /// Starts again on the same port and data, after stopping if the server is still up.
    pub fn restart(&mut self) -> anyhow::Result<()> {
        self.stop()?;
        self.process = launch(&self.installation, &self.scratch, self.port)?;
        Ok(())
    }

    fn end(&mut self, signal: Signal) -> anyhow::Result<()> {
        self.process.signal(signal)?;
        self.process.wait().map(drop)
    }
}

fn configure(scratch: &Scratch, options: Options) -> anyhow::Result<()> {
    let directory = scratch.path().to_string_lossy();
    let mut own = Options::default()
        .set("listen_addresses", "127.0.0.1")
        .set("unix_socket_directories", &directory)
        .set("max_connections", "400")
        .set("max_prepared_transactions", "100")
        .set("fsync", "off")
        .set("full_page_writes", "off")
        .set("jit", "off")
        .set("timezone", "UTC")
        .set("lc_messages", "C");
    if let Some(tls) = &options.tls {
        scratch.write("data/server.crt", &tls.certificate)?;
        scratch.write("data/server.key", &tls.key)?;
        own = own.set("ssl", "on");
    }
    let mut text = String::new();
    for (name, value) in own.settings.iter().chain(&options.settings) {
        writeln!(text, "{name} = '{}'", value.replace('\\', r"\\").replace('\'', "''"))?;
    }
    scratch.write("data/postgresql.auto.conf", text)?;

    let mut hba = options.hba;
    for database in ["all", "replication"] {
        hba.push(format!("local {database} all trust"));
        hba.push(format!("host {database} all 127.0.0.1/32 scram-sha-256"));
    }
    scratch.write("data/pg_hba.conf", hba.join("\n") + "\n").map(drop)
}

fn launch(installation: &Installation, scratch: &Scratch, port: u16) -> anyhow::Result<Process> {
    let mut command = scratch.command(installation.bin.join("postgres"));
    installation.prepare(&mut command);
    command.env("LC_ALL", "C").args(["-D", "data", "-p", &port.to_string()]);
    let mut process = Process::spawn(&mut command, Signal::SIGQUIT, scratch)?;
    // The server states its pid on the first line of this file and its status on the last, whatever it logs.
    let pid_file = scratch.path().join("data/postmaster.pid");
    process.wait_until(|process| {
        let text = std::fs::read_to_string(&pid_file).ok()?;
        (text.lines().next()? == process.pid().to_string() && text.trim_end().ends_with("ready")).then_some(())
    })?;
    Ok(process)
}

/// Connects to a server on this machine, without TLS.
pub async fn connect(url: &str) -> anyhow::Result<tokio_postgres::Client> {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
