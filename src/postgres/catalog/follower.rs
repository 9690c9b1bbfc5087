//! Keeps a catalog up to date by loading only what has changed.
//!
//! DDL that went through the proxy mostly says which relations it changed, and those are loaded by name. Any other change
//! is found by comparing a digest of each relation. That comparison also goes over whatever was loaded by name, so it mends
//! anything that the names have missed.

use std::collections::BTreeSet;

use foldhash::HashMap;
use tokio_postgres::{Client, Statement};

use super::assembly::Assembly;
use super::queries::{self, Digest, Server};
use super::{Error, FIRST_USER_ID};
use crate::catalog::{Catalog, Names, Reach, RelationId};

/// If the names stand for more relations than this, as in many tenants' schemas, the digests tell which have changed.
const MAX_NAMED: usize = 64;
/// More changed relations and indexes than this are quicker to load with all the others.
const MAX_CHANGED: usize = 4000;

pub struct Follower {
    assembly: Box<Assembly>,
    /// Each digest was taken before its part was loaded, so a change in between is seen again.
    shared_digest: String,
    digests: HashMap<u32, Digest>,
    /// The relations that have been loaded since their digests were taken.
    undigested: BTreeSet<u32>,
    /// The server's state at the last comparison.
    moment: String,
    relations_query: Option<Statement>,
}

/// What a step has done to the catalog.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    Unchanged,
    Changed,
    /// It can only be loaded whole.
    Outdated,
}

impl Follower {
    pub async fn load(client: &Client) -> Result<Self, Error> {
        let (moment, server) = (queries::moment(client).await?, Server::ask(client).await?);
        let (shared_digest, digests) = queries::digests(client).await?;
        let documents = server.everything(client).await?;
        // The calling thread also holds the fence.
        let assembly = tokio::task::spawn_blocking(move || Assembly::new(server, &documents).map(Box::new));
        let assembly = assembly.await.or(Err(Error::Empty))??;
        Ok(Self { assembly, shared_digest, digests, undigested: BTreeSet::new(), moment, relations_query: None })
    }

    pub fn catalog(&self) -> Catalog {
        self.assembly.catalog.clone()
    }

    /// Loads what has changed within a reach, and says whether anything has. `None` if everything has to be loaded, as it
    /// has after an error too.
    pub async fn follow(&mut self, client: &Client, reach: &Reach) -> Result<Option<bool>, Error> {
        let named = |names: &Names| {
            let relations = names.iter().flat_map(|name| self.assembly.catalog.relations_named(name));
            BTreeSet::from_iter(relations.map(|relation| relation.id.0).take(MAX_NAMED + 1))
        };
        let progress = match (reach, reach.names().map(named)) {
            (Reach::Named { names, routines }, Some(ids)) if ids.len() <= MAX_NAMED => {
                let shared = if *routines { self.load_shared(client).await? } else { Progress::Unchanged };
                shared.max(self.load_relations(client, ids, names).await?)
            }
            _ => self.compare(client).await?,
        };
        Ok((progress != Progress::Outdated).then_some(progress == Progress::Changed))
    }

    async fn compare(&mut self, client: &Client) -> Result<Progress, Error> {
        let moment = queries::moment(client).await?;
        if self.undigested.is_empty() && !self.assembly.catalog.partial {
            let known = || (self.shared_digest.clone(), self.digests.values().sum());
            if moment == self.moment || queries::total_digests(client).await? == known() {
                self.moment = moment;
                return Ok(Progress::Unchanged);
            }
        }
        let (shared_digest, digests) = queries::digests(client).await?;
        let differs = |id: &&u32| self.digests.get(id) != digests.get(id);
        let mut changed = BTreeSet::from_iter(digests.keys().chain(self.digests.keys()).filter(differs).copied());
        changed.extend(self.undigested.iter().chain(&self.assembly.partial));
        if changed.len() > MAX_CHANGED {
            return Ok(Progress::Outdated);
        }
        let mut progress = Progress::Unchanged;
        if shared_digest != self.shared_digest || self.assembly.has_partial_routine {
            progress = self.load_shared(client).await?;
        }
        if progress != Progress::Outdated {
            progress = progress.max(self.load_relations(client, changed.clone(), &Names::new()).await?);
        }
        // One that was only found by the load may be newer than the digests, and be gone before the next are taken.
        self.undigested
            .retain(|id| !digests.contains_key(id) && self.assembly.catalog.relation_by_id(RelationId(*id)).is_some());
        (self.digests, self.moment) = (digests, moment);
        Ok(progress)
    }

    async fn load_shared(&mut self, client: &Client) -> Result<Progress, Error> {
        self.shared_digest = queries::shared_digest(client).await?;
        let server = Server::ask(client).await?;
        let document = server.shared(client).await?;
        Ok(if self.assembly.replace_shared(server, &document)? { Progress::Changed } else { Progress::Outdated })
    }

    async fn load_relations(
        &mut self,
        client: &Client,
        mut ids: BTreeSet<u32>,
        names: &Names,
    ) -> Result<Progress, Error> {
        if ids.is_empty() && names.is_empty() {
            return Ok(Progress::Unchanged);
        }
        let query = match &self.relations_query {
            Some(query) => query.clone(),
            None => self.relations_query.insert(self.assembly.server.prepare_relations(client).await?).clone(),
        };
        let mut needs_shared = false;
        loop {
            ids.retain(|id| *id >= FIRST_USER_ID);
            ids.extend(self.former_relatives(&ids));
            let document = queries::relations(client, &query, &ids, names).await?;
            let mut consequences = self.assembly.replace_relations(&ids, &document)?;
            self.undigested.append(&mut consequences.loaded);
            (needs_shared, ids) = (needs_shared || consequences.shared, consequences.referrers);
            match (consequences.everything, ids.is_empty()) {
                (true, _) => return Ok(Progress::Outdated),
                (_, true) if needs_shared => return self.load_shared(client).await,
                (_, true) => return Ok(Progress::Changed),
                _ => {}
            }
        }
    }

    /// The server no longer leads from a table to the relatives that it has left.
    fn former_relatives(&self, ids: &BTreeSet<u32>) -> Vec<u32> {
        let catalog = &self.assembly.catalog;
        let relations = ids.iter().filter_map(|id| catalog.relation_by_id(RelationId(*id)));
        let families =
            BTreeSet::from_iter(relations.filter(|relation| relation.inheritance).map(|relation| relation.table));
        families.into_iter().flat_map(|table| catalog.family(table)).map(|relative| relative.id.0).collect()
    }
}
