//! The dependency graph of a history whose versions are known exactly.

use std::collections::{BTreeMap, BTreeSet};

use super::Txn;
use crate::certify::Dependency;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge<Object> {
    pub from: Txn,
    pub to: Txn,
    pub dependency: Dependency,
    pub object: Object,
}

#[derive(Clone, Debug)]
pub struct Graph<Object> {
    pub edges: BTreeSet<Edge<Object>>,
}

impl<Object: Clone + Ord> Graph<Object> {
    /// Takes each object's committed writers in order, and the reads of committed transactions, each with the writer of
    /// the version read or `None` for the initial one.
    pub fn new(
        writers: &BTreeMap<Object, Vec<Txn>>,
        reads: impl IntoIterator<Item = (Txn, Object, Option<Txn>)>,
    ) -> Self {
        let mut edges = BTreeSet::new();
        let mut add = |from, to, dependency, object: &Object| {
            if from != to {
                edges.insert(Edge { from, to, dependency, object: object.clone() });
            }
        };
        for (object, order) in writers {
            order.windows(2).for_each(|pair| add(pair[0], pair[1], Dependency::WriteWrite, object));
        }
        for (reader, object, version) in reads.into_iter().filter(|(reader, _, version)| Some(*reader) != *version) {
            let mut later = writers.get(&object).into_iter().flatten();
            if let Some(writer) = version {
                add(writer, reader, Dependency::WriteRead, &object);
                later.find(|each| **each == writer);
            }
            if let Some(next) = later.next() {
                add(reader, *next, Dependency::ReadWrite, &object);
            }
        }
        Self { edges }
    }

    /// A cycle, each edge starting where the one before it ends.
    pub fn cycle(&self) -> Option<Vec<&Edge<Object>>> {
        // Peel off edges into dead ends. Whatever remains can be followed for ever.
        let mut live: Vec<_> = self.edges.iter().collect();
        loop {
            let (sources, before): (BTreeSet<_>, _) = (live.iter().map(|edge| edge.from).collect(), live.len());
            live.retain(|edge| sources.contains(&edge.to));
            if live.len() == before {
                break;
            }
        }
        let mut path = vec![*live.first()?];
        loop {
            let end = path.last()?.to;
            if let Some(start) = path.iter().position(|edge| edge.from == end) {
                return Some(path.split_off(start));
            }
            path.push(live.iter().find(|edge| edge.from == end)?);
        }
    }

    /// An order of these transactions that agrees with every edge, and otherwise with their numbers.
    pub fn serial_order(&self, mut left: BTreeSet<Txn>) -> Option<Vec<Txn>> {
        let mut order = Vec::new();
        while !left.is_empty() {
            let blocked: BTreeSet<_> =
                self.edges.iter().filter(|edge| left.contains(&edge.from)).map(|edge| edge.to).collect();
            let next = *left.difference(&blocked).next()?;
            left.remove(&next);
            order.push(next);
        }
        Some(order)
    }
}
