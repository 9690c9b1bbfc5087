//! `unskew rules`: check, import and export daemon rules.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, anyhow};

use crate::catalog::Catalog;
use crate::config::{self, BackendKind, BackendUrl, text};
use crate::daemon::{self, Finding, Rules, Script, Severity};
use crate::{firebird, postgres};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Validate a rule file; with a backend, also against its catalog
    Check {
        #[command(flatten)]
        subject: Box<Subject>,
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
    },
    /// Print native triggers that do the same, for clients that bypass the proxy
    Triggers {
        #[command(flatten)]
        subject: Box<Subject>,
        /// Print the script that removes them
        #[arg(long)]
        drop: bool,
    },
    /// Turn CREATE DAEMON statements into a rule file
    Import {
        /// The statements, or - for standard input
        file: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
struct Subject {
    /// The rule file, or - for standard input
    #[arg(env = "UNSKEW_RULES")]
    file: PathBuf,
    /// The database that the rules are for
    #[arg(long, value_name = "URL", env = "UNSKEW_BACKEND", hide_env_values = true)]
    backend: Option<BackendUrl>,
    /// Read the backend user's password from this file
    #[arg(long, value_name = "FILE", env = "UNSKEW_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
}

impl Subject {
    /// The catalog and the database's name, if there is a backend.
    fn database(&self) -> anyhow::Result<Option<(Arc<Catalog>, &str)>> {
        let Some(backend) = &self.backend else { return Ok(None) };

        let from_file = self.password_file.as_deref().map(config::read_password).transpose()?;
        let url = BackendUrl { password: from_file.or(backend.password.clone()), ..backend.clone() };
        let catalog = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            match url.kind {
                BackendKind::Postgres => {
                    let client = postgres::connect::client(&url).await?;
                    postgres::catalog::load(&client).await.with_context(|| format!("cannot read the catalog of {url}"))
                }
                BackendKind::Firebird => firebird::catalog::of(&url).await,
            }
        })?;
        Ok(Some((Arc::new(catalog), &backend.database)))
    }
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let (output, passed) = match args.action {
        Action::Check { subject, strict } => {
            let rules = text::load(&subject.file, Rules::parse)?;
            let findings = subject.database()?.map(|(catalog, name)| daemon::check(&rules, &catalog, name));
            let tolerated = if strict { Severity::Note } else { Severity::Warning };
            let passed = findings.iter().flatten().all(|finding| finding.severity >= tolerated);
            (report(&subject.file, &rules, findings.as_deref()), passed)
        }
        Action::Triggers { subject, drop } => {
            let rules = text::load(&subject.file, Rules::parse)?;
            let script =
                daemon::triggers(&rules, subject.database()?, if drop { Script::Drop } else { Script::Create });
            (script.map_err(|problem| anyhow!(problem.in_file(&subject.file)))?, true)
        }
        Action::Import { file } => (text::load(&file, daemon::import)?, true),
    };
    std::io::stdout().write_all(output.as_bytes()).context("cannot write to standard output")?;
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn report(file: &Path, rules: &Rules, findings: Option<&[Finding]>) -> String {
    let file = file.display();
    let counted = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let (daemons, functions) = rules.counts();
    let contents = format!("{file}: {} and {}", counted(daemons, "daemon"), counted(functions, "function"));
    let Some(findings) = findings else {
        return format!("{contents}, well formed; pass --backend to check them against a database\n");
    };
    let line = |Finding { at, severity, message }: &Finding| format!("{file}:{at}: {severity}: {message}\n");
    let tally =
        |severity| counted(findings.iter().filter(|each| each.severity == severity).count(), &severity.to_string());
    let lines: String = findings.iter().map(line).collect();
    format!("{lines}{contents}; {}, {}\n", tally(Severity::Error), tally(Severity::Warning))
}
