//! Loads a [`Catalog`] from PostgreSQL's system tables.
//!
//! Each request is one message, which the server runs as one transaction. So a caller that gives up half-way leaves
//! the connection clean. Any role may run them.

mod expression;
mod relations;
mod routines;
mod rows;
mod types;

use std::collections::BTreeSet;

use foldhash::HashMap;
use tokio_postgres::{Client, SimpleQueryMessage};

use self::rows::{RoleRow, Rows};
use self::types::Types;
use crate::catalog::{Catalog, RelationId, Role, RoutineId};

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

/// A digest that changes whenever [`load`] would give another catalog. It is cheap and waits for no lock.
pub async fn fingerprint(client: &Client) -> Result<String, Error> {
    value(client, include_str!("fingerprint.sql")).await
}

/// Reads the whole schema from one snapshot. It waits only briefly for locks that other sessions hold.
pub async fn load(client: &Client) -> Result<Catalog, Error> {
    let server = "SELECT pg_catalog.json_build_array(
        pg_catalog.current_setting('server_version_num')::pg_catalog.int4, pg_catalog.current_schemas(true))";
    let (version, search_path): (u32, Vec<String>) = serde_json::from_str(&value(client, server).await?)?;
    let query = include_str!("load.sql")
        .replace(":parsed_body", if version >= 140_000 { "pg_get_function_sqlbody(p.oid)" } else { "NULL" })
        .replace(":nulls_clash", if version >= 150_000 { "i.indnullsnotdistinct" } else { "false" });
    // Printing a definition can fail if another session has just locked or dropped the object. Nothing else in the
    // query can fail that way, so on an error load again without the definitions.
    let document = match value(client, &query.replace(":definitions", "true")).await {
        Ok(document) => document,
        Err(_) => value(client, &query.replace(":definitions", "false")).await?,
    };
    let mut catalog = assemble(&serde_json::from_str(&document)?, search_path);
    catalog.particulars.merge_follows_updates =
        matches!((version / 10_000, version % 10_000), (15, ..18) | (16, ..14) | (17, ..10) | (18, ..4));
    Ok(catalog)
}

/// The first cell of a query's result. It uses the simple protocol because that works through any connection pooler,
/// which a prepared statement does not.
pub(super) async fn value(client: &Client, query: &str) -> Result<String, Error> {
    let value = |message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten().map(str::to_owned),
        _ => None,
    };
    client.simple_query(query).await?.into_iter().find_map(value).ok_or(Error::Empty)
}

fn assemble(rows: &Rows, search_path: Vec<String>) -> Catalog {
    let mut catalog = Catalog::default();
    (catalog.search_path, catalog.unicode) = (search_path, rows.unicode);
    catalog.event_triggers = rows.event_triggers.iter().copied().map(RoutineId).collect();
    let roles: HashMap<_, _> = rows.roles.iter().map(|role| (role.id, role)).collect();
    catalog.roles = rows.roles.iter().map(|row| (row.name.clone(), role(row, &roles))).collect();
    let types = Types::new(rows);
    routines::add(rows, &types, &mut catalog);
    types.publish(&mut catalog);
    let tables = |ids: &[u32]| ids.iter().copied().map(RelationId).collect();
    catalog.particulars.shows_used_tables = rows.shows_locks && rows.shows_used_tables;
    catalog.particulars.shows_locks = rows.shows_locks;
    catalog.particulars.default_levels.clone_from(&rows.default_levels);
    catalog.particulars.flushes_counters = rows.flushes_counters;
    catalog.particulars.unchecked_foreign_keys = tables(&rows.unchecked_foreign_keys);
    catalog.particulars.unvalidated_foreign_keys = tables(&rows.unvalidated_foreign_keys);
    catalog.particulars.deferrable_foreign_keys = tables(&rows.deferrable_foreign_keys);
    relations::add(rows, &types, &roles, &mut catalog);
    catalog
}

fn role(row: &RoleRow, roles: &HashMap<u32, &RoleRow>) -> Role {
    let (mut holds, mut pending) = (BTreeSet::new(), vec![row]);
    while let Some(held) = pending.pop() {
        if holds.insert(held.name.clone()) {
            pending.extend(held.inherits.iter().filter_map(|id| roles.get(id)));
        }
    }
    let reads_everything = row.superuser || holds.contains("pg_read_all_data");
    Role { holds, reads_everything, bypasses_row_security: row.superuser || row.bypasses_row_security }
}
