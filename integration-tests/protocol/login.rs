//! Logging in through the proxy gives what logging in directly gives.

use crate::support::wire::*;
use crate::support::*;

#[tokio::test]
async fn every_method_passes_through() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    for login in Login::ALL {
        assert_eq!(proxy.as_login(login).connect().await.value("SELECT session_user").await, login.role());
    }
}

/// The greeting without its secret key, or the error.
async fn outcome(target: &Endpoint, version: u32, parameters: &[(&str, &str)]) -> Result<Vec<Message>, Message> {
    let mut wire = Wire::open(target).await;
    wire.log_in(target, version, parameters).await?;
    assert_eq!(wire.query("SELECT pg_backend_pid()").await, format!("T, D {}, C SELECT 1, Z I", wire.pid()));
    wire.greeting.iter_mut().filter(|message| message.tag == b'K').for_each(|key| key.body.fill(0));
    Ok(wire.greeting)
}

#[tokio::test]
async fn a_refused_login_gets_the_error_of_the_server() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let attempts = [
        (db.as_user(Login::Cleartext.role(), "wrong"), "28P01"),
        (db.as_user(Login::Md5.role(), "wrong"), "28P01"),
        (db.as_user(Login::Scram.role(), "wrong"), "28P01"),
        (db.as_user("stranger", "wrong"), "28P01"),
        (db.in_database("missing"), "3D000"),
        (db.in_database("template0"), "55000"),
    ];
    for (direct, code) in attempts {
        let refusal = outcome(&direct.via(proxy.port), PROTOCOL_3_0, &[]).await.unwrap_err();
        assert_eq!(refusal.field(b'C').unwrap(), code);
        assert_eq!(refusal, outcome(&direct, PROTOCOL_3_0, &[]).await.unwrap_err());
    }
    assert!(!proxy.log().contains("wrong") && !proxy.log().contains(&db.password), "{}", proxy.log());
}

#[tokio::test]
async fn the_greeting_is_that_of_the_server() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let startups: [(u32, &[(&str, &str)]); 7] = [
        (PROTOCOL_3_0, &[]),
        (
            PROTOCOL_3_0,
            &[("application_name", "app"), ("client_encoding", "latin1"), ("options", "-c TimeZone=Asia/Tokyo")],
        ),
        (PROTOCOL_3_0, &[("no_such_setting", "1")]),
        (PROTOCOL_3_0, &[("_pq_.unknown", "1")]),
        (PROTOCOL_3_2, &[]),
        (PROTOCOL_3_2, &[("_pq_.unknown", "1")]),
        (PROTOCOL_3_0 + 9999, &[]),
    ];
    for (version, parameters) in startups {
        assert_eq!(
            outcome(&proxy, version, parameters).await,
            outcome(&db, version, parameters).await,
            "{parameters:?}"
        );
    }
}

#[tokio::test]
async fn encryption_that_is_not_on_offer_is_declined() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut wire = Wire::open(&proxy).await;
    for request in [GSS_REQUEST, SSL_REQUEST] {
        wire.send_packet(request, &[]).await;
        assert_eq!(wire.receive_byte().await, b'N');
    }
    wire.log_in(&proxy, PROTOCOL_3_0, &[]).await.unwrap();
}

#[tokio::test]
async fn replication_commands_pass_through() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    for kind in ["database", "true"] {
        let told = Wire::connect(&proxy, &[("replication", kind)]).await.query("IDENTIFY_SYSTEM").await;
        assert!(told.ends_with("C IDENTIFY_SYSTEM, Z I"), "{told}");
    }
}
