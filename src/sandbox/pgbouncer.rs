//! A throwaway PgBouncer.

use anyhow::Context;
use nix::sys::signal::Signal;

use super::{Process, Scratch, find_program, on_free_port};

#[derive(Clone, Copy, Debug)]
pub enum Pooling {
    Session,
    /// Clients share this many server connections.
    Transaction(u32),
}

#[derive(Debug)]
pub struct PgBouncer {
    process: Process,
    port: u16,
    _scratch: Scratch,
}

impl PgBouncer {
    /// Pools every database of the server on loopback port `upstream`, for one user.
    pub fn start(upstream: u16, user: &str, password: &str, pooling: Pooling) -> anyhow::Result<Self> {
        const MAX_CLIENTS: u32 = 300;
        let program = find_program("pgbouncer").context("PgBouncer is not installed")?;
        let (mode, size) = match pooling {
            Pooling::Session => ("session", MAX_CLIENTS),
            Pooling::Transaction(size) => ("transaction", size),
        };
        let scratch = Scratch::new()?;
        scratch.write("users.txt", format!("\"{user}\" \"{password}\"\n"))?;
        let (process, port) = on_free_port(|port| {
            let config = format!(
                "[databases]\n* = host=127.0.0.1 port={upstream}\n\
                 [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
                 auth_type = md5\nauth_file = users.txt\nlog_connections = 0\nlog_disconnections = 0\n\
                 pool_mode = {mode}\ndefault_pool_size = {size}\nmax_client_conn = {MAX_CLIENTS}\n"
            );
            let mut command = scratch.command(&program);
            command.arg(scratch.write("pgbouncer.ini", config)?);
            let mut process = Process::spawn(&mut command, Signal::SIGKILL, &scratch)?;
            process.wait_until(|process| process.log().contains("process up").then_some(()))?;
            Ok((process, port))
        })?;
        Ok(Self { process, port, _scratch: scratch })
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn process(&self) -> &Process {
        &self.process
    }
}
