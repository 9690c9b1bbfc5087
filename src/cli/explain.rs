//! `unskew explain`: what a statement reads and writes, against a live catalog. The statement is not run.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};

use crate::catalog::Catalog;
use crate::config::{self, BackendKind, BackendUrl, text};
use crate::daemon::{Daemons, Rules};
use crate::footprint::Footprint;
use crate::postgres;
use crate::sql::analysis::{
    Analyzer, Arguments, Directives, Effects, Ending, Environment, Execution, Parameter, Source,
};
use crate::sql::control::{self, Command};
use crate::sql::lexer::Lexing;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// One or more statements, or - for standard input
    #[arg(allow_hyphen_values = true)]
    sql: String,
    /// The database whose catalog to use
    #[arg(long, value_name = "URL", env = "UNSKEW_BACKEND", hide_env_values = true)]
    backend: BackendUrl,
    /// Read the backend user's password from this file
    #[arg(long, value_name = "FILE", env = "UNSKEW_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// Take declared functions and daemons from this rule file
    #[arg(long, value_name = "FILE", env = "UNSKEW_RULES")]
    rules: Option<PathBuf>,
    /// The value of $1, then of $2 and so on; a parameter without one may be anything
    #[arg(long = "param", value_name = "VALUE", allow_hyphen_values = true)]
    parameters: Vec<String>,
    /// Look names up along this path instead of the backend user's
    #[arg(long, value_name = "SCHEMAS")]
    search_path: Option<String>,
    /// Explain for this role, which the backend user must be able to take
    #[arg(long)]
    role: Option<String>,
}

pub fn main(mut args: Args) -> anyhow::Result<ExitCode> {
    ensure!(args.backend.kind == BackendKind::Postgres, "statements can be explained only for PostgreSQL");
    if args.sql == "-" {
        args.sql.clear();
        std::io::stdin().read_to_string(&mut args.sql).context("cannot read the statement from standard input")?;
    }
    let sql = args.sql.trim_start_matches('\u{feff}');
    let mut statements = control::split(sql.as_bytes(), Lexing::default());
    statements.retain(|statement| !statement.span.is_empty());
    ensure!(!statements.is_empty(), "there is no statement to explain");
    let rules = args.rules.as_deref().map(|file| text::load(file, Rules::parse)).transpose()?;
    let (catalog, environment) =
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(session(&args))?;
    let compile = |rules| Daemons::compile(&rules, catalog.clone(), &args.backend.database).directives().clone();
    let analyzer = Analyzer::new(
        Some(catalog.clone()),
        Some(environment),
        Arc::new(rules.map_or_else(Directives::default, compile)),
    );

    let parameter = |value| Parameter { type_id: 0, binary: false, bytes: Some(String::as_bytes(value)) };
    let parameters: Vec<_> = args.parameters.iter().map(parameter).collect();
    let mut output = String::new();
    for statement in statements {
        writeln!(output, "{}", &sql[statement.span.clone()])?;
        let span = match statement.command {
            Command::Data(_) | Command::Execute(_) => Some(statement.span),
            Command::Prepare { body, .. } => Some(statement.span.start + body..statement.span.end),
            _ => None,
        };
        let lines = match span {
            Some(span) => {
                explain(&analyzer, &catalog, &Source::new(sql[span].as_bytes(), Lexing::default()), &parameters)
            }
            None => vec!["has no footprint of its own".into()],
        };
        lines.iter().try_for_each(|line| writeln!(output, "  {line}"))?;
    }
    std::io::stdout().write_all(output.as_bytes()).context("cannot write to standard output")?;
    Ok(ExitCode::SUCCESS)
}

async fn session(args: &Args) -> anyhow::Result<(Arc<Catalog>, Environment)> {
    let from_file = args.password_file.as_deref().map(config::read_password).transpose()?;
    let url = BackendUrl { password: from_file.or(args.backend.password.clone()), ..args.backend.clone() };
    let client = postgres::connect::client(&url).await?;
    for (name, value) in [("role", &args.role), ("search_path", &args.search_path)] {
        if let Some(value) = value {
            let set = client.execute("SELECT pg_catalog.set_config($1, $2, false)", &[&name, value]).await;
            set.with_context(|| format!("cannot set {name} to {value}"))?;
        }
    }
    let catalog =
        postgres::catalog::load(&client).await.with_context(|| format!("cannot read the catalog of {url}"))?;
    let role = client.query_one("SELECT current_user", &[]).await?.try_get(0)?;
    let mut environment = Environment { schemas: catalog.search_path.clone(), role, ..Environment::default() };
    for name in Environment::SETTINGS {
        let value = client.query_one("SELECT pg_catalog.current_setting($1)", &[name]).await?.try_get(0)?;
        environment.settings.insert((*name).into(), value);
    }
    Ok((Arc::new(catalog), environment))
}

fn explain(analyzer: &Analyzer, catalog: &Catalog, source: &Source, parameters: &[Parameter]) -> Vec<String> {
    let (plan, mut footprint) = (analyzer.plan(source).0, Footprint::default());
    Execution::new(plan.clone(), source, Arguments::Bound(parameters), true)
        .finish(Ending::Completed { rows: None, imaged: false }, &mut footprint);
    let mut lines = catalog.describe(&footprint);
    if lines.is_empty() {
        lines.push("touches no row that another session can see".into());
    }
    if let Some(returning) = &plan.returning {
        let columns = returning.suffix.trim_start_matches(" RETURNING").trim_start_matches(',');
        lines.push(format!("narrowed when it runs, by RETURNING{columns}"));
    }
    let Effects { changes_schema, irreversible, commits, .. } = plan.effects;
    let effects =
        [(changes_schema, "may change the schema"), (irreversible, "is never retried"), (commits, "may commit")];
    lines.extend(effects.into_iter().filter(|(holds, _)| *holds).map(|(_, effect)| effect.into()));
    let covers = |table: &Option<String>| table.as_ref().map_or("everything".into(), |table| format!("all of {table}"));
    lines.extend(plan.fallbacks.iter().map(|fallback| format!("covers {}: {}", covers(&fallback.table), fallback.why)));
    lines
}
