//! The harness itself, where a fault would make other tests pass for the wrong reason.

use unskew::sandbox::postgres::{Options, Tls};

use super::*;

#[tokio::test]
async fn each_role_is_asked_for_its_own_kind_of_password() {
    let db = Database::new().await;
    for (login, challenge) in Login::ALL.into_iter().zip([0, 3, 5, 10]) {
        let mut wire = Wire::open(&db).await;
        wire.send_packet(wire::PROTOCOL_3_0, format!("user\0{}\0\0", login.role()).as_bytes()).await;
        assert_eq!(wire.receive().await.body[..4], [0, 0, 0, challenge]);
        let transcript = db.as_login(login).wire().await.query("SELECT current_user").await;
        assert_eq!(transcript, format!("T, D {}, C SELECT 1, Z I", login.role()));
    }
}

#[tokio::test]
async fn a_server_with_tls_survives_a_crash_and_leaves_nothing_behind() {
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let tls = Tls { certificate: identity.cert.pem(), key: identity.signing_key.serialize_pem() };
    let mut server = Server::start(Options { tls: Some(tls), ..Options::default() }).await;
    let db = server.database("CREATE TABLE t AS SELECT 7 AS n").await;
    server.postgres.crash().unwrap();
    assert!(db.try_connect().await.is_err());
    server.postgres.restart().unwrap();
    assert_eq!(db.connect().await.value("SELECT n, current_setting('ssl') FROM t").await, "7|on");

    let directory = server.postgres.socket_directory().to_owned();
    drop(server);
    assert!(!directory.exists());
}

#[tokio::test]
async fn the_forwarder_counts_holds_and_cuts() {
    let db = Database::new().await;
    let forwarder = Forwarder::start(&db).await;
    let mut wire = forwarder.wire().await;
    let before = forwarder.round_trips()[0];
    wire.query("SELECT 1").await;
    wire.query("SELECT 2").await;
    assert_eq!(forwarder.round_trips(), [before + 2]);

    forwarder.hold_on(Direction::ToServer, "CREATE");
    wire.send(&[wire::query("CREATE TABLE t ()")]).await;
    forwarder.wait_until_holding().await;
    let direct = db.connect().await;
    direct.fails("TABLE t", "42P01").await;
    forwarder.cut_on(Direction::ToClient, "CREATE TABLE");
    forwarder.release();
    assert_eq!(wire.until_closed().await, []);
    direct.run("TABLE t").await;
}
