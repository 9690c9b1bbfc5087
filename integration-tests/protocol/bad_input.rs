//! Mistakes get a clear error, and one client's never touch another.

use std::net::TcpListener;

use crate::support::wire::*;
use crate::support::*;

async fn failure_to_start(db: &Database, url: &str, flags: &[&str]) -> String {
    let log = Proxy::spawn(db, Proxy::command(url, flags)).await.err().expect("the proxy should not start");
    assert!(log.contains("exit status: 1") && !log.contains("panicked"), "{log}");
    log
}

#[tokio::test]
async fn an_unreachable_backend_is_named() {
    let db = Database::new().await;
    let backend = Forwarder::start(&db).await;
    backend.refuse(true);
    let log = failure_to_start(&db, &backend.url(), &[]).await;
    assert!(log.contains(&backend.address().to_string()) && !log.contains(&db.password), "{log}");
}

#[tokio::test]
async fn a_wrong_backend_password_is_named_but_not_shown() {
    let db = Database::new().await;
    let log = failure_to_start(&db, &db.as_user("postgres", "hunter2").url(), &[]).await;
    assert!(log.contains("password authentication failed") && !log.contains("hunter2"), "{log}");
}

#[tokio::test]
async fn a_taken_port_is_named() {
    let db = Database::new().await;
    let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = occupant.local_addr().unwrap().to_string();
    for flag in ["--listen", "--metrics"] {
        let log = failure_to_start(&db, &db.url(), &[flag, &taken]).await;
        assert!(log.contains(&taken) && log.contains("in use"), "{log}");
    }
}

#[tokio::test]
async fn a_client_is_told_when_the_backend_cannot_be_reached() {
    let db = Database::new().await;
    let backend = Forwarder::start(&db).await;
    let proxy = Proxy::start(&backend, &[]).await;
    backend.refuse(true);
    let error = Wire::open(&proxy).await.log_in(&proxy, PROTOCOL_3_0, &[]).await.unwrap_err();
    assert!(error.field(b'C').unwrap().starts_with("08") && error.field(b'S').unwrap() == "FATAL", "{error:?}");
    backend.refuse(false);
    proxy.connect().await.run("SELECT 1").await;
}

#[tokio::test]
async fn a_malformed_message_fails_its_sender_alone() {
    let db = Database::with("CREATE TABLE t (n int)").await;
    let proxy = Proxy::start(&db, &[]).await;
    let bystander = proxy.connect().await;
    bystander.run("BEGIN; INSERT INTO t VALUES (1)").await;
    let mut cases = Cases::default();

    let packet = |code: u32, body: &[u8]| [&(body.len() as u32 + 8).to_be_bytes(), &code.to_be_bytes(), body].concat();
    let openings = [
        ("a length of zero", vec![0; 8]),
        ("a length of gigabytes", b"\x7F\xFF\xFF\xFF\0\x03\0\0".into()),
        ("HTTP", b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".into()),
        ("protocol 4", packet(4 << 16, b"user\0postgres\0\0")),
        ("no terminator", packet(PROTOCOL_3_0, b"user\0postgres")),
        ("no user", packet(PROTOCOL_3_0, b"\0")),
    ];
    for (name, bytes) in openings {
        let check = async {
            let mut wire = Wire::open(&proxy).await;
            wire.send_bytes(&bytes).await;
            let replies = wire.until_closed().await;
            assert!(matches!(&replies[..], [error] if error.field(b'S').unwrap() == "FATAL"), "{replies:?}");
        };
        cases.run(name, check).await;
    }

    let whole = |tag, body: &[u8]| Message::new(tag, body).encode();
    let messages = [
        ("an unknown tag", whole(b'?', b"")),
        ("a password after login", whole(b'p', b"x\0")),
        ("a length below four", b"Q\0\0\0\x03".into()),
        ("a negative length", b"Q\xFF\xFF\xFF\xFF".into()),
        ("a Query without its terminator", whole(b'Q', b"COMMIT")),
        ("a Query with bytes behind its terminator", whole(b'Q', b"COMMIT\0SELECT 1\0")),
        ("a Parse cut short", whole(b'P', b"\0SELECT $1\0\0\x09")),
        ("a Bind cut short", [parse("", "SELECT $1").encode(), whole(b'B', b"\0\0\0\0\0\x01\0\0\0\x09x")].concat()),
        (
            "a parameter of length -2",
            [parse("", "SELECT $1").encode(), whole(b'B', b"\0\0\0\0\0\x01\xFF\xFF\xFF\xFE\0\0")].concat(),
        ),
        ("a Describe of nothing known", whole(b'D', b"X\0")),
        ("an empty Execute", whole(b'E', b"")),
        ("an empty FunctionCall", whole(b'F', b"")),
    ];
    for (name, bytes) in messages {
        let check = async {
            let mut wire = proxy.wire().await;
            wire.query("BEGIN; INSERT INTO t VALUES (2)").await;
            wire.send_bytes(&[bytes, sync().encode(), query("COMMIT").encode()].concat()).await;
            assert_eq!(errors(&wire.until(b"EZ").await), ["08P01"]);
        };
        cases.run(name, check).await;
    }

    bystander.run("COMMIT").await;
    assert_eq!(db.connect().await.value("TABLE t").await, "1");
}
