//! `unskew run`: serves clients until SIGTERM or SIGINT.

use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::{BackendKind, Config, Flags, ReadCommitted};
use crate::coordinator::{STACK_BYTES, Services};
use crate::{firebird, postgres, telemetry};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let (config, read_committed) = Config::load_all(args.flags)?;
    telemetry::init_logging(config.log_format, &config.log_level)?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    allow_sockets(config.max_connections);
    // It accepts connections, serves the metrics and keeps the fence. Sessions have threads of their own.
    let runtime = Builder::new_current_thread().thread_stack_size(STACK_BYTES).enable_all().build()?;
    // The main thread's stack is whatever the system gave it.
    let serving = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(move || runtime.block_on(serve(config, read_committed)))?;
    serving.join().map_err(|_| anyhow!("the proxy stopped on an internal error"))??;
    Ok(ExitCode::SUCCESS)
}

/// Each client takes two file descriptors, and the usual soft limit is 1,024.
fn allow_sockets(connections: usize) {
    let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_err() || hard < 2 * connections as u64 {
        tracing::warn!(
            limit = hard,
            "the limit on open files may be too low for max-connections; raise it with ulimit -n"
        );
    }
}

async fn serve(config: Config, read_committed: ReadCommitted) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // SIGHUP reloads files. Without any, it must still not end the process.
    let _hangup = signal(SignalKind::hangup())?;
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };

    let services = Services::with(config, read_committed)?;
    let config = &services.config;
    let listener = listen(config.listen, "--listen")?;
    let mut metrics = "off".to_owned();
    if let Some(address) = config.metrics {
        let listener = listen(address, "--metrics")?;
        metrics = listener.local_addr()?.to_string();
        tokio::spawn(telemetry::serve(listener, services.telemetry.clone()));
    }
    let listen = listener.local_addr()?;
    let announce = || tracing::info!(%listen, %metrics, backend = %config.backend, mode = ?config.mode, "listening");
    match config.backend.kind {
        BackendKind::Postgres => {
            let server = postgres::Server::start(services.clone(), listener).await?;
            announce();
            server.serve(stop).await;
        }
        BackendKind::Firebird => {
            let server = firebird::Server::start(services.clone(), listener).await?;
            announce();
            server.serve(stop).await;
        }
    }
    services.telemetry.flush();
    Ok(())
}

fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().with_context(|| {
        format!("cannot listen on {address}; stop what uses it, or choose another address with {flag}")
    })
}
