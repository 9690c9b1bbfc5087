//! The file of logins, for backends and set-ups where a login cannot pass through the proxy.

use std::collections::BTreeMap;
use std::path::Path;

use super::yaml::{self, Problem};
use super::{Secret, text};

/// User names, exactly as written, and their passwords.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Users(BTreeMap<String, Secret>);

impl Users {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        text::load(path, Self::parse)
    }

    /// One `name: password` line for each user.
    pub fn parse(text: &str) -> Result<Self, Problem> {
        let mut users = BTreeMap::new();
        for (name, password) in yaml::parse(text)?.entries("the users file")? {
            if password.is_null() || password.text("a password")?.is_empty() {
                return Err(name.at.problem("this user has no password; quote one that starts with # or &"));
            }
            if users.insert(name.text("a user's name")?.to_owned(), password.text("a password")?.into()).is_some() {
                return Err(name.at.problem("this user is listed twice; keep one line"));
            }
        }
        Ok(Self(users))
    }

    pub fn password(&self, user: &str) -> Option<&Secret> {
        self.0.get(user)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Secret)> {
        self.0.iter().map(|(name, password)| (name.as_str(), password))
    }
}
