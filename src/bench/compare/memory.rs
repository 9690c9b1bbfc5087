//! What an idle connection costs, and whether a long stream makes a hop grow.

use std::pin::pin;

use anyhow::ensure;
use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use tokio_postgres::Client;

use super::usage::{heap_kib, peak_kib};
use super::workloads::RULES;
use crate::bench::contender::Contender;
use crate::bench::table::{Table, figure};
use crate::sandbox::Process;
use crate::sandbox::postgres::{Postgres, connect};

const IDLE_CONNECTIONS: usize = 250;
const ROW_BYTES: usize = 1024;
const ROWS_PER_MIB: u64 = 1024;

pub async fn run(server: &Postgres, contenders: &[Contender], stream_mib: u32) -> anyhow::Result<Table> {
    let streams = ["result", "COPY out", "COPY in"]
        .map(|kind| format!("Peak MiB, {} MiB {kind}", figure(f64::from(stream_mib), 0)));
    let titles = ["KiB per idle connection".to_owned(), "Peak MiB, 1 MiB of each".to_owned()];
    let mut table = Table::new(&["Contender"], titles.into_iter().chain(streams));
    for contender in contenders {
        let mut row = vec![contender.to_string()];
        // A fresh process for each measurement, since a peak cannot be unseen.
        let hop = contender.start(server, super::DATABASE, RULES)?;
        let Some(process) = hop.process() else { continue };
        row.push(figure(idle_kib(&server.url_via(hop.port(), super::DATABASE), process).await?, 1));
        drop(hop);

        let hop = contender.start(server, super::DATABASE, RULES)?;
        let client = connect(&server.url_via(hop.port(), super::DATABASE)).await?;
        let peak = || figure(hop.process().and_then(peak_kib).map(|kib| kib / 1024.0), 1);
        for stream in STREAMS {
            stream.run(&client, 1).await?;
        }
        row.push(peak());
        for stream in STREAMS {
            stream.run(&client, stream_mib.into()).await?;
            row.push(peak());
        }
        table.push(row);
    }
    Ok(table)
}

/// Each connection has run a write and a query that outgrew its buffers. The first few are left out, since they
/// also fill caches that all share.
async fn idle_kib(url: &str, process: &Process) -> anyhow::Result<Option<f64>> {
    let mut clients = Vec::new();
    let mut open = async |count| {
        for id in (1..).take(count) {
            let client = connect(url).await?;
            client.execute("UPDATE checking SET balance = balance WHERE client = $1", &[&id]).await?;
            client.query("SELECT repeat('x', 1000) FROM generate_series(1, 200)", &[]).await?;
            clients.push(client);
        }
        anyhow::Ok(heap_kib(process))
    };
    let (before, after) = (open(10).await?, open(IDLE_CONNECTIONS).await?);
    Ok(before.zip(after).map(|(before, after)| (after - before) / IDLE_CONNECTIONS as f64))
}

#[derive(Clone, Copy, Debug)]
enum Stream {
    Result,
    CopyOut,
    CopyIn,
}

const STREAMS: [Stream; 3] = [Stream::Result, Stream::CopyOut, Stream::CopyIn];

impl Stream {
    async fn run(self, client: &Client, mib: u64) -> anyhow::Result<()> {
        let rows = mib * ROWS_PER_MIB;
        let select = format!("SELECT repeat('x', {ROW_BYTES}) FROM room, generate_series(1, {rows}) WHERE id = 1");
        let received = match self {
            Self::Result => client.query_raw(&select, [0; 0]).await?.try_fold(0, async |n, _| Ok(n + 1)).await?,
            Self::CopyOut => {
                client
                    .copy_out(&format!("COPY ({select}) TO STDOUT"))
                    .await?
                    .try_fold(0, async |n, _| Ok(n + 1))
                    .await?
            }
            Self::CopyIn => {
                // The server parses the rows and keeps none, which spares its disk.
                let mut sink = pin!(client.copy_in("COPY client FROM STDIN WHERE id < 0").await?);
                let row = Bytes::from(format!("0\t{}\n", "x".repeat(ROW_BYTES - 3)));
                for _ in 0..rows {
                    sink.feed(row.clone()).await?;
                }
                return sink.finish().await.map(drop).map_err(Into::into);
            }
        };
        ensure!(received == rows, "{self:?} gave {received} rows instead of {rows}");
        Ok(())
    }
}
