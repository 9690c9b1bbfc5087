//! Logins, encryption, limits and bad input.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use unskew::firebird::wire::status::code;
use unskew::firebird::wire::{Writer, op, request};
use unskew::sandbox::firebird::Server;

use super::daemons::rule_file;
use super::support::*;
use crate::support::{Direction, Forwarder, Proxy, blocking, eventually, patiently, tools};

#[tokio::test]
async fn users_log_in_as_themselves_or_get_the_servers_own_error() {
    let db = database(DOCTORS).await;
    run(
        &db,
        "CREATE USER nurse PASSWORD 'right'; CREATE USER porter PASSWORD 'right'; CREATE USER cook PASSWORD 'new'",
    )
    .await;
    let users = rule_file("Nurse: right\ncook: old");
    let proxy = Proxy::start(&db, &["--users", users.to_str().unwrap()]).await;
    let nurse = proxy.as_user("nurse", "right");
    assert_eq!(run(&nurse, "SELECT current_user FROM rdb$database").await, "NURSE");
    assert_refused(attach(&nurse).await.script([ON_CALL]).await, code::NO_PRIVILEGE);
    let own_error = try_attach(&db.as_user("nurse", "wrong")).await.err().unwrap();
    for (user, password) in [("nurse", "wrong"), ("porter", "right"), ("nobody", "x"), ("cook", "old"), ("sysdba", "x")]
    {
        assert_eq!(
            try_attach(&proxy.as_user(user, password)).await.err().unwrap().status(),
            own_error.status(),
            "{user}"
        );
    }
    assert_eq!(proxy.metrics().await.sum("unskew_connections_refused_total", &[("reason", "login_failed")]), 5.0);
    std::fs::write(&users, "porter: right").unwrap();
    eventually("the new user", async || try_attach(&proxy.as_user("porter", "right")).await.is_ok()).await;
    assert!(!proxy.log().contains("right") && !proxy.log().contains(&db.password));

    let log = Proxy::spawn(&db, Proxy::command(&db.as_user("nurse", "right").url(), &[])).await.err().unwrap();
    assert!(log.contains("RDB$ADMIN"), "{log}");
}

#[tokio::test]
async fn both_legs_are_encrypted_and_survive_any_fragmentation() {
    let db = database(DOCTORS).await;
    let back = Forwarder::start(&db).await;
    let proxy = Proxy::start(&back, &[]).await;
    let front = Forwarder::start(&proxy).await;
    for leg in [&back, &front] {
        leg.fragment();
        leg.cut_on(Direction::ToServer, "FROM doctor");
        leg.cut_on(Direction::ToClient, "Alice");
    }
    assert_eq!(run(&front, "SELECT name FROM doctor ORDER BY 1").await, "Alice, Bob");
}

#[tokio::test]
async fn limits_and_bad_input_end_only_their_own_connection() {
    let db = database(DOCTORS).await;
    let proxy =
        Proxy::start(&db, &["--max-connections", "2", "--login-timeout", "3s", "--max-message-size", "4KiB"]).await;
    let mut bystander = Transaction::begin(&proxy, "").await;
    bystander.run(&leave("Bob")).await;
    let attach_in_turn = async || loop {
        if let Ok(client) = try_attach(&proxy).await {
            break client;
        }
    };
    for (packet, says) in [
        (Writer::new(77), "operation 77"),
        (Writer::new(op::GET_SLICE), "array slices"),
        (request::begin(&[0; 5000]), "limit of 4096 bytes"),
        (request::about(op::EXECUTE, 1).zeros(3).int(1u32), "before its format"),
        (request::begin(&[3, 99]), "malformed"),
    ] {
        let mut client = patiently("a seat", attach_in_turn()).await;
        assert!(assert_refused(try_attach(&proxy).await.map(drop), code::REJECTED).contains("--max-connections"));
        assert!(assert_refused(client.request(&packet).await, code::UNSUPPORTED).contains(says));
    }
    assert_refused(bystander.client.commit(bystander.handle + 1).await, code::BAD_TRANSACTION);
    for opening in [&b"GET / HTTP/1.0\r\n\r\n"[..], &Writer::new(op::CONNECT).zeros(3).int(1u32 << 30), b""] {
        let mut stream = TcpStream::connect(proxy.address()).await.unwrap();
        stream.write_all(opening).await.unwrap();
        assert_eq!(patiently("the end", stream.read(&mut [0; 64])).await.unwrap_or(0), 0);
    }
    bystander.commit().await.unwrap();
    assert_eq!(run(&db, ON_CALL).await, "1");
}

#[tokio::test]
async fn servers_with_other_settings_are_reached_too() {
    for settings in ["AuthServer = Srp256\nWireCrypt = Enabled", "WireCrypt = Disabled"] {
        let server = blocking(move || Server::start(settings)).await.unwrap();
        let db = database_on(&server, DOCTORS).await;
        let proxy = Proxy::start(&db, &[]).await;
        assert_eq!(run(&proxy, ON_CALL).await, "2");
        let script = "import sys, firebirdsql, firebirdsql.services as services
login = dict(host='127.0.0.1', port=int(sys.argv[1]), user='sysdba', password=sys.argv[2], wire_crypt=False)
cursor = firebirdsql.connect(database=sys.argv[3], **login).cursor()
cursor.execute('SELECT count(*) FROM doctor')
print(cursor.fetchone()[0], services.connect(**login).getServiceManagerVersion())";
        let mut python = tools::python();
        python.args(["-c", script, &proxy.port.to_string(), &db.password, &db.database]);
        assert_eq!(tools::succeeds(&mut python).await.trim(), "2 2", "{settings}");
    }
}
