//! `unskew estimate`.

#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn main(_args: Args) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("`unskew estimate` is not built yet")
}
