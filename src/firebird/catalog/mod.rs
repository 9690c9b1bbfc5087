//! Reads a database's schema from Firebird's system tables.

mod relations;
mod routines;
mod stored;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::Context;

use super::wire::{Handle, info};
use super::{Cells, Client, Error};
use crate::catalog::{Catalog, Dependencies, Dialect, Relation, Type};
use crate::config::BackendUrl;
use crate::sql::analysis::add_firebird_built_ins;

/// The numbers below are those of system tables.
pub const FIRST_USER_TABLE: u32 = 128;
/// The routine that stands for the triggers ON TRANSACTION START and COMMIT.
pub const TRANSACTION_TRIGGERS: &str = "(transaction triggers)";

const SOURCES: &str = "relations relation_fields fields indices relation_constraints triggers procedures \
    procedure_parameters functions function_arguments packages character_sets";

/// Changes whenever the catalog does: every version of a row bears the number of the transaction that made it.
pub async fn fingerprint(client: &mut Client) -> Result<String, Error> {
    let summary = |table| format!("SELECT COUNT(*), SUM(rdb$record_version), MAX(rdb$record_version) FROM rdb${table}");
    let sql = SOURCES.split(' ').map(summary).collect::<Vec<_>>().join(" UNION ALL ");
    let transaction = client.begin("READ ONLY SNAPSHOT").await?;
    let outcome = client.execute(transaction, &sql, &[]).await;
    client.commit(transaction).await?;
    Ok(outcome?.rows.into_iter().flatten().flatten().collect::<Vec<_>>().join(" "))
}

/// Loads the catalog over a connection of its own.
pub async fn of(url: &BackendUrl) -> anyhow::Result<Catalog> {
    let mut client = Client::connect(url).await.with_context(|| format!("cannot attach to {url}"))?;
    let catalog = load(&mut client).await.with_context(|| format!("cannot read the catalog of {url}"))?;
    Ok(client.close().await.and(Ok(catalog))?)
}

pub async fn load(client: &mut Client) -> Result<Catalog, Error> {
    let transaction = client.begin("READ ONLY SNAPSHOT").await?;
    let mut catalog = Catalog::of(Dialect::Firebird);

    add_firebird_built_ins(&mut catalog);
    let mut loader = Loader {
        client,
        transaction,
        catalog,
        relations: BTreeMap::new(),
        domains: HashMap::new(),
        modern: true,
        collates_literals: false,
        dependencies: HashMap::new(),
    };
    let loaded = loader.load().await;
    let Loader { mut catalog, relations, .. } = loader;
    client.commit(transaction).await?;
    relations.into_values().for_each(|relation| catalog.add_relation(relation));
    loaded.and(Ok(catalog))
}

struct Loader<'a> {
    client: &'a mut Client,
    transaction: Handle,
    catalog: Catalog,
    relations: BTreeMap<String, Relation>,
    /// Every column and parameter has a domain, named or not, which holds its type.
    domains: HashMap<String, Domain>,
    /// The database is in dialect 3.
    modern: bool,
    /// Some character set has, or has had, another default collation than the one that compares bytes. Literals and
    /// parameters take that collation, and it then decides their comparison with any column.
    collates_literals: bool,
    /// What each stored text was compiled against, by the type and the name of its owner.
    dependencies: HashMap<(i64, String), Arc<Dependencies>>,
}

#[derive(Clone, Default)]
struct Domain {
    ty: Arc<Type>,
    has_default: bool,
    computed: Option<String>,
}

/// A row of a system table, whose names are padded with spaces.
struct Row(Cells);

impl Row {
    fn optional(&self, at: usize) -> Option<&str> {
        self.0.get(at)?.as_deref().map(|text| text.trim_end_matches(' '))
    }

    fn text(&self, at: usize) -> &str {
        self.optional(at).unwrap_or_default()
    }

    fn number(&self, at: usize) -> i64 {
        self.text(at).parse().unwrap_or(0)
    }

    fn holds(&self, at: usize) -> bool {
        self.text(at) == "TRUE"
    }
}

impl Loader<'_> {
    async fn load(&mut self) -> Result<(), Error> {
        const DIALECT: u8 = 62;
        self.modern = info::find(&self.client.info(&[DIALECT]).await?, DIALECT) == Some(&[3]);
        self.dependencies().await?;
        self.domains().await?;
        self.routines().await?;
        self.relations().await?;
        self.indexes().await?;
        self.triggers().await
    }

    async fn rows(&mut self, sql: &str) -> Result<Vec<Row>, Error> {
        Ok(self.client.query(self.transaction, sql, &[]).await?.rows.into_iter().map(Row).collect())
    }
}
