//! The passwords that the proxy checks logins against.

use tokio::sync::watch;

use super::srp::account;
use crate::config::{self, Config, Secret, Users, Versioned};

/// Who may log in: the user of the backend's URL, and those of the users file.
pub struct Accounts {
    own: Option<(String, Secret)>,
    file: Option<watch::Receiver<Versioned<Users>>>,
}

impl Accounts {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let file = config.users.clone().map(|path| config::watch(path, Users::parse, |_| {})).transpose()?;
        Ok(Self {
            own: config.backend.password.clone().map(|password| (account(&config.backend.user), password)),
            file,
        })
    }

    pub fn password(&self, wanted: &str) -> Option<Secret> {
        let users = self.file.as_ref().map(|file| file.borrow().value.clone()).unwrap_or_default();
        let listed = users.iter().find(|(name, _)| account(name) == wanted).map(|(_, password)| password);
        listed.or(self.own.as_ref().filter(|(name, _)| name == wanted).map(|(_, password)| password)).cloned()
    }
}
