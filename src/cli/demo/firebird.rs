//! The demo's stage on Firebird.

use super::{Answer, Connection, Stage};
use crate::firebird::Client;
use crate::firebird::wire::Handle;
use crate::sandbox::firebird::{PASSWORD, SUPERUSER, Server};

const DATABASE: &str = "hospital.fdb";

pub async fn start() -> anyhow::Result<impl Stage> {
    let server = Server::start("")?;
    server.create_database(DATABASE).await.and(Ok(server))
}

impl Stage for Server {
    const BEGIN: &str = "SET TRANSACTION ISOLATION LEVEL SNAPSHOT";

    fn port(&self) -> u16 {
        self.port
    }

    fn url(&self, port: u16) -> String {
        self.url_via(port, DATABASE)
    }

    fn shell(&self, port: u16) -> String {
        format!("isql-fb -user {SUPERUSER} -password {PASSWORD} 127.0.0.1/{port}:{}", self.path(DATABASE).display())
    }

    async fn connect(&self, port: u16) -> anyhow::Result<impl Connection> {
        Ok(Attachment { client: Client::connect(&self.url_via(port, DATABASE).parse()?).await?, transaction: None })
    }
}

struct Attachment {
    client: Client,
    transaction: Option<Handle>,
}

impl Connection for Attachment {
    async fn send(&mut self, sql: &str) -> anyhow::Result<Answer> {
        let rows = match (self.transaction, sql.strip_prefix("SET TRANSACTION")) {
            (None, Some(options)) => {
                self.transaction = Some(self.client.begin(options).await?);
                Vec::new()
            }
            (None, None) => self.client.script([sql]).await?,
            (Some(transaction), _) if sql == "COMMIT" => {
                self.transaction = None;
                match self.client.commit(transaction).await {
                    Err(error) if error.status().is_some_and(|status| status.is_conflict()) => {
                        self.client.roll_back(transaction).await?;
                        return Ok(Answer::Refused(error.to_string()));
                    }
                    committed => committed.map(|()| Vec::new())?,
                }
            }
            (Some(transaction), _) => self.client.query(transaction, sql, &[]).await?.rows,
        };
        Ok(Answer::Done(rows.into_iter().flatten().flatten().next()))
    }
}
