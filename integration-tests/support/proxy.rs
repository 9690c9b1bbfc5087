//! The built binary, running in front of a database.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;
use std::process::{Command, ExitStatus};

use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use unskew::sandbox;

use super::{Endpoint, blocking, eventually, patiently, tools};

/// Dereferences to the [`Endpoint`] that reaches the same database, as the same user, through the proxy. Dropping it
/// kills the process, prints its log if the test is failing, and fails the test if the proxy panicked.
pub struct Proxy {
    running: sandbox::proxy::Proxy,
    endpoint: Endpoint,
}

impl Proxy {
    /// `unskew run` with `flags`, on free ports unless they give `--listen` or `--metrics`.
    pub async fn start(backend: &Endpoint, flags: &[&str]) -> Self {
        Self::spawn(backend, Self::command(&backend.url(), flags)).await.unwrap_or_else(|log| panic!("{log}"))
    }

    /// A command for [`Proxy::spawn`], to which a test can add variables.
    pub fn command(backend_url: &str, flags: &[&str]) -> Command {
        sandbox::proxy::Proxy::command(Path::new(tools::UNSKEW), backend_url, flags)
    }

    /// Runs any `unskew run` command; if that exits instead of listening, gives its status and log.
    pub async fn spawn(backend: &Endpoint, mut command: Command) -> Result<Self, String> {
        let running =
            blocking(move || sandbox::proxy::Proxy::start(&mut command)).await.map_err(|e| format!("{e:#}"))?;
        Ok(Self { endpoint: backend.via(running.listen.port()), running })
    }

    pub fn pid(&self) -> u32 {
        self.running.process.pid()
    }

    pub fn log(&self) -> String {
        self.running.process.log()
    }

    pub async fn wait_for_log(&self, text: &str) {
        eventually(&format!("{text:?} in the log"), async || self.log().contains(text)).await;
    }

    pub fn signal(&self, signal: Signal) {
        self.running.process.signal(signal).unwrap();
        // A stop reaches the threads one by one, and until then they would go on serving.
        let deadline = std::time::Instant::now() + super::PATIENCE;
        while signal == Signal::SIGSTOP && !self.is_stopped() {
            assert!(std::time::Instant::now() < deadline, "the proxy does not stop");
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }

    fn is_stopped(&self) -> bool {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
        threads.all(|thread| {
            std::fs::read_to_string(thread.unwrap().path().join("status"))
                .is_ok_and(|status| status.contains("State:\tT"))
        })
    }

    pub async fn wait_for_exit(&mut self) -> ExitStatus {
        eventually("the proxy to exit", async || self.running.process.exited().unwrap().is_some()).await;
        self.running.process.wait().unwrap()
    }

    pub fn metrics_address(&self) -> SocketAddr {
        self.running.metrics
    }

    /// The status code and body of a GET on the metrics port.
    pub async fn http(&self, path: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(self.metrics_address()).await.unwrap();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).await.unwrap();
        let mut response = String::new();
        patiently(path, stream.read_to_string(&mut response)).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    pub async fn metrics(&self) -> Metrics {
        let (status, text) = self.http("/metrics").await;
        assert_eq!(status, 200, "{text}");
        let samples = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
        Metrics(samples.map(|(series, value)| (series.into(), value.parse().unwrap())).collect())
    }
}

impl Deref for Proxy {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("The end of the proxy's log:\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        } else {
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
        }
    }
}

/// One scrape: each series, written `name{label="value"}`, and its value.
#[derive(Debug)]
pub struct Metrics(pub BTreeMap<String, f64>);

impl Metrics {
    /// The sum over the series of `name` that have all of `labels`. Fails the test if there is none.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.find(name, labels).unwrap_or_else(|| panic!("no series {name} {labels:?} in {:#?}", self.0))
    }

    pub fn find(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let wanted = |series: &str| {
            series.split('{').next() == Some(name)
                && labels.iter().all(|(label, value)| series.contains(&format!("{label}=\"{value}\"")))
        };
        self.0.iter().filter(|(series, _)| wanted(series)).map(|(_, value)| *value).reduce(|a, b| a + b)
    }
}
