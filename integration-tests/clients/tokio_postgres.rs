//! tokio-postgres: binary values, statements prepared and closed as they go, and pipelines of concurrent futures.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use tokio_postgres::binary_copy::{BinaryCopyInWriter, BinaryCopyOutStream};
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error};

use super::{COUNT, TABLES};
use crate::support::*;

async fn exercise(client: &mut Client) -> Result<(), Error> {
    let moment = SystemTime::UNIX_EPOCH + Duration::from_micros(1_709_251_199_999_999);
    let (word, bytes, list) = ("naïve 'quote' \\ 日本", &b"\0\xFF\\"[..], vec![Some(1), None]);
    let insert = "INSERT INTO sample (id, word, ratio, flag, moment, bytes, list) VALUES (1, $1, $2, $3, $4, $5, $6)";
    assert_eq!(client.execute(insert, &[&word, &0.1, &true, &moment, &bytes, &list]).await?, 1);
    let row = client.query_one("SELECT word, ratio, moment, bytes, list FROM sample WHERE word = $1", &[&word]).await?;
    assert_eq!((row.get(0), row.get(1), row.get(2), row.get(3), row.get(4)), (word, 0.1, moment, bytes, list));

    let insert = client.prepare("INSERT INTO sample (id) VALUES ($1)").await?;
    assert!(insert.columns().is_empty());
    let counts = try_join_all((10..210).map(|id: i32| client.execute_raw(&insert, [id]))).await?;
    assert_eq!(counts, [1; 200]);

    let sink = client.copy_in("COPY sample (id) FROM STDIN BINARY").await?;
    let mut writer = pin!(BinaryCopyInWriter::new(sink, &[Type::INT4]));
    for id in 1000..2000 {
        writer.as_mut().write(&[&id]).await?;
    }
    assert_eq!(writer.finish().await?, 1000);
    let copied = BinaryCopyOutStream::new(client.copy_out("COPY sample (id) TO STDOUT BINARY").await?, &[Type::INT4]);
    assert_eq!(copied.try_collect::<Vec<_>>().await?.len(), 1201);

    let transaction = client.transaction().await?;
    let portal = transaction.bind("SELECT id FROM sample", &[]).await?;
    for expected in [1000, 201, 0] {
        assert_eq!(transaction.query_portal(&portal, 1000).await?.len(), expected);
    }
    transaction.commit().await
}

/// Gives the result of the second commit.
async fn write_skew(alice: &mut Client, bob: &mut Client) -> Result<Result<(), Error>, Error> {
    let (alice, bob) = (alice.transaction().await?, bob.transaction().await?);
    for (name, doctor) in [("Alice", &alice), ("Bob", &bob)] {
        assert_eq!(doctor.query_one(COUNT, &[]).await?.get::<_, i64>(0), 2);
        doctor.execute("UPDATE doctor SET on_call = false WHERE name = $1", &[&name]).await?;
    }
    alice.commit().await?;
    Ok(bob.commit().await)
}

async fn run(target: &Endpoint) -> String {
    let (mut alice, mut bob) = (target.connect().await, target.connect().await);
    patiently("the driver", exercise(&mut alice)).await.unwrap();
    sqlstate(&patiently("the write skew", write_skew(&mut alice, &mut bob)).await.unwrap()).into()
}

#[tokio::test]
async fn works_and_is_protected() {
    assert_eq!(run(&*Database::with(TABLES).await).await, "00000");
    let db = Database::with(TABLES).await;
    assert_eq!(run(&*Proxy::start(&db, &[]).await).await, "40001");
}
