//! `unskew demo`, as a newcomer meets it.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use unskew::sandbox::postgres::{BIN_VARIABLE, connect};

use crate::support::*;

#[tokio::test]
async fn shows_the_skew_and_its_refusal() {
    let story = tools::succeeds(tools::unskew(&["demo"]).current_dir("/")).await;
    let (direct, proxied) = story.split_once("through unskew").unwrap();
    assert!(direct.contains("Nobody is on call") && !direct.contains("40001"), "{story}");
    assert!(proxied.contains("40001") && proxied.contains("One doctor is still on call"), "{story}");
}

#[tokio::test]
async fn stays_up_on_request_and_leaves_nothing_behind_when_killed() {
    let mut demo = tools::unskew(&["demo", "--stay"]).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let url = loop {
        let line = patiently("the psql line", lines.next_line()).await.unwrap().expect("the demo ended");
        if let Some(url) = line.trim().strip_prefix("psql ") {
            break url.to_owned();
        }
    };
    let client = connect(&url).await.unwrap();
    assert_eq!(client.value("SELECT count(*) FROM doctors WHERE on_call").await, "2");
    let directory = client.value("SHOW unix_socket_directories").await;

    demo.kill().await.unwrap();
    eventually("the server's directory to go", async || !std::fs::exists(&directory).unwrap()).await;
    eventually("the proxy to go", async || client.is_closed() && connect(&url).await.is_err()).await;
}

#[tokio::test]
async fn says_what_is_missing() {
    let complaint = tools::fails(tools::unskew(&["demo"]).env(BIN_VARIABLE, "/nowhere")).await;
    assert!(complaint.contains(BIN_VARIABLE) && complaint.contains("/nowhere does not hold initdb"), "{complaint}");
}
