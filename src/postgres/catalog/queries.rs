//! Asks the server for the parts of its catalog.
//!
//! Each request runs as one transaction, so a caller that gives up half-way leaves the connection clean. Any role may run
//! them. All but one use the simple protocol, which works through any connection pooler.

use std::collections::BTreeSet;

use foldhash::HashMap;
use tokio_postgres::{Client, SimpleQueryMessage, Statement};

use super::Error;
use crate::catalog::Names;

const SETTINGS: &str = include_str!("settings.sql");
const RELATION_VERSIONS: &str = include_str!("relation_versions.sql");
const SHARED_DIGEST: &str = include_str!("shared_digest.sql");

/// The plan is made once, perhaps while the catalog is small, and must never scan a whole table of it.
const BY_INDEX: &str = "SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL enable_seqscan = off; \
    SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL enable_bitmapscan = off";

/// The sum of the versions of a relation's rows in the catalogs.
pub type Digest = i128;

/// The first cell of each row.
async fn values<const N: usize>(client: &Client, query: &str) -> Result<[String; N], Error> {
    let value = |message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten().map(str::to_owned),
        _ => None,
    };
    Vec::from_iter(client.simple_query(query).await?.into_iter().filter_map(value)).try_into().or(Err(Error::Empty))
}

pub async fn value(client: &Client, query: &str) -> Result<String, Error> {
    values(client, query).await.map(|[value]| value)
}

/// Stays the same for as long as no transaction that has written ends, and the configuration is not reloaded.
pub async fn moment(client: &Client) -> Result<String, Error> {
    value(client, "SELECT pg_catalog.concat(pg_catalog.txid_current_snapshot(), pg_catalog.pg_conf_load_time())").await
}

pub async fn shared_digest(client: &Client) -> Result<String, Error> {
    value(client, &format!("{SETTINGS}{SHARED_DIGEST}")).await
}

/// The digest of the shared part, and the sum of those of all relations.
pub async fn total_digests(client: &Client) -> Result<(String, Digest), Error> {
    let query = format!("{SETTINGS}{SHARED_DIGEST}; SELECT coalesce(sum(version), 0) FROM ({RELATION_VERSIONS}) AS v");
    let [shared, relations] = values(client, &query).await?;
    Ok((shared, relations.parse().or(Err(Error::Empty))?))
}

/// The digest of the shared part, and that of each relation or index.
pub async fn digests(client: &Client) -> Result<(String, HashMap<u32, Digest>), Error> {
    let query = format!(
        "{SETTINGS}{SHARED_DIGEST}; SELECT coalesce(string_agg(id || ':' || sum, ' '), '') \
         FROM (SELECT id, sum(version) FROM ({RELATION_VERSIONS}) AS v GROUP BY id) AS digests"
    );
    let [shared, list] = values(client, &query).await?;
    let entry = |entry: &str| entry.split_once(':').and_then(|(id, sum)| id.parse().ok().zip(sum.parse().ok()));
    Ok((shared, list.split_whitespace().map(entry).collect::<Option<_>>().ok_or(Error::Empty)?))
}

/// What the text of the queries depends on, and what the connection searches.
#[derive(Clone, Debug)]
pub struct Server {
    pub version: u32,
    pub search_path: Vec<String>,
}

impl Server {
    pub async fn ask(client: &Client) -> Result<Self, Error> {
        let query = "SELECT pg_catalog.json_build_array(
            pg_catalog.current_setting('server_version_num')::pg_catalog.int4, pg_catalog.current_schemas(true))";
        let (version, search_path) = serde_json::from_str(&value(client, query).await?)?;
        Ok(Self { version, search_path })
    }

    fn shared_query(&self) -> String {
        let body = if self.version >= 140_000 { "pg_get_function_sqlbody(p.oid)" } else { "NULL" };
        include_str!("shared.sql").replace(":parsed_body", body)
    }

    fn relations_query(&self, wanted: &str, known: &str) -> String {
        let nulls_clash = if self.version >= 150_000 { "i.indnullsnotdistinct" } else { "false" };
        include_str!("relations.sql")
            .replace(":nulls_clash", nulls_clash)
            .replace(":wanted", wanted)
            .replace(":known", known)
    }

    /// The JSON of the built-in objects, of the shared part and of all relations, from one snapshot.
    pub async fn everything(&self, client: &Client) -> Result<[String; 3], Error> {
        let (built_ins, relations) = (include_str!("built_ins.sql"), self.relations_query(">= 16384", ">= 16384"));
        with_definitions(client, &format!("{SETTINGS}{built_ins}; {}; WITH {relations}", self.shared_query())).await
    }

    pub async fn shared(&self, client: &Client) -> Result<String, Error> {
        with_definitions(client, &format!("{SETTINGS}{}", self.shared_query())).await.map(|[document]| document)
    }

    /// It takes far longer to plan than to run.
    pub async fn prepare_relations(&self, client: &Client) -> Result<Statement, Error> {
        let relations = self.relations_query("= ANY (array(TABLE wanted))", "= ANY (array(TABLE known))");
        Ok(client
            .prepare(&format!("{}{}", include_str!("closure.sql"), relations.replace(":definitions", "$3")))
            .await?)
    }
}

/// Printing a definition can fail if another session has just locked or dropped the object. Nothing else in a query can
/// fail that way, so after an error it runs again without the definitions.
async fn with_definitions<const N: usize>(client: &Client, query: &str) -> Result<[String; N], Error> {
    match values(client, &query.replace(":definitions", "true")).await {
        Err(_) => values(client, &query.replace(":definitions", "false")).await,
        documents => documents,
    }
}

/// The JSON of the relations with these numbers or names, and of those that follow from them.
pub async fn relations(
    client: &Client,
    query: &Statement,
    ids: &BTreeSet<u32>,
    names: &Names,
) -> Result<String, Error> {
    let (ids, names, begin) = (Vec::from_iter(ids), Vec::from_iter(names), format!("BEGIN; {SETTINGS}{BY_INDEX}"));
    let ask = async |definitions: bool| {
        let load = async { client.query_one(query, &[&ids, &names, &definitions]).await?.try_get(0) };
        // The three leave together, in this order.
        let (begun, document, _) =
            tokio::join!(biased; client.batch_execute(&begin), load, client.batch_execute("COMMIT"));
        begun.and(document)
    };
    match ask(true).await {
        Err(_) => Ok(ask(false).await?),
        Ok(document) => Ok(document),
    }
}
