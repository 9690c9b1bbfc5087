//! Loads a [`Catalog`] from PostgreSQL's system tables, and keeps it up to date.

mod assembly;
mod expression;
mod follower;
mod queries;
mod relations;
mod routines;
mod rows;
mod types;

use tokio_postgres::Client;

use self::assembly::Assembly;
pub(crate) use self::follower::Follower;
use self::queries::Server;
pub(super) use self::queries::value;
use crate::catalog::Catalog;

/// The first number that the server gives to an object of a user's.
const FIRST_USER_ID: u32 = 16384;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Server(#[from] tokio_postgres::Error),
    #[error("the server's catalog has an unexpected form; PostgreSQL 13 to 18 are supported")]
    Form(#[from] serde_json::Error),
    #[error("the server answered a catalog query with no row")]
    Empty,
}

/// A digest that changes whenever [`load`] would give another catalog. It waits for no lock.
pub async fn fingerprint(client: &Client) -> Result<String, Error> {
    queries::total_digests(client).await.map(|(shared, relations)| format!("{shared}:{relations}"))
}

/// Reads the whole schema from one snapshot. It waits only briefly for locks that other sessions hold.
pub async fn load(client: &Client) -> Result<Catalog, Error> {
    let server = Server::ask(client).await?;
    let documents = server.everything(client).await?;
    Ok(Assembly::new(server, &documents)?.with_all_types_listed())
}
