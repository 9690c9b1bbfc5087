//! What the connections of one listener share.

use std::sync::Arc;

use super::accounts::Accounts;
use super::watch::Firebird;
use crate::coordinator::{Registry, Seats, Services};

pub struct Proxy {
    pub services: Arc<Services>,
    pub registry: Arc<Registry<Firebird>>,
    pub accounts: Accounts,
    pub seats: Seats,
}

impl Proxy {
    /// Fails if the backend cannot be reached or the users file cannot be read.
    pub async fn start(services: Arc<Services>) -> anyhow::Result<Arc<Self>> {
        let (accounts, seats) = (Accounts::load(&services.config)?, Seats::new(&services));
        let (firebird, home) = (Firebird::reach(&services).await?, services.config.backend.database.clone());
        let registry = Registry::start(firebird, services.clone(), home).await?;
        Ok(Arc::new(Self { services, registry, accounts, seats }))
    }
}
