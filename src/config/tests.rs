use clap::{CommandFactory, Parser};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const URL: &str = "postgres://app:hunter2@db.example:5433/shop";

#[derive(Debug, Parser)]
struct Run {
    #[command(flatten)]
    flags: Flags,
}

/// Loads with a config file of this content. Errors name the file `FILE`.
fn load(arguments: &[&str], variables: &[(&str, &str)], file: &str) -> Result<Config, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("unskew.yaml");
    std::fs::write(&path, file).unwrap();
    std::fs::write(directory.path().join("password"), "\u{feff} from a file \r\n").unwrap();
    let path = path.to_str().unwrap();
    let run =
        Run::try_parse_from(["run", "--config", path].iter().chain(arguments)).map_err(|error| error.to_string())?;
    let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
    let config = Layers::gather(run.flags, variables).and_then(|layers| Config::from_layers(&layers));
    config.map_err(|error| format!("{error:#}").replace(path, "FILE"))
}

#[test]
fn defaults_stay_on_loopback() {
    let config = Config::from_settings([("backend", URL)]).unwrap();
    assert_eq!(config.listen.to_string(), "127.0.0.1:6432");
    assert_eq!(config.metrics.unwrap().to_string(), "127.0.0.1:9187");
    assert_eq!((config.memory_budget_bytes, config.max_message_bytes), (256 << 20, 1 << 30));
    assert_eq!((config.protect, config.catalog_refresh), (Protect::All, Duration::from_secs(1)));
}

#[test]
fn the_deployed_example_loads() {
    assert!(load(&[], &[], include_str!("../../deploy/unskew.yaml")).unwrap().conflict_log.is_some());
}

#[test]
fn the_manual_gives_every_setting_and_its_default() {
    let manual = include_str!("../../docs/configuration.md");
    for setting in settings::all().filter(|setting| setting.name != "config") {
        let row = manual.lines().find(|line| line.starts_with("| `") && line.contains(&format!("`{}`", setting.name)));
        let default = setting.default.map(|default| format!("| `{default}` |")).unwrap_or_default();
        assert!(row.is_some_and(|row| row.contains(&default)), "docs/configuration.md is wrong on {}", setting.name);
    }
}

#[test]
fn flags_win_over_variables_and_variables_over_the_file() {
    let file = format!("backend: {URL}\nretries: 1\nmode: ssi\nMax_Connections: 7\nmetrics: off\nthreads: 3");
    let variables = [("UNSKEW_RETRIES", "2"), ("UNSKEW_MODE", "Validate"), ("UNSKEW_THREADS", "")];
    let config = load(&["--retries", "3"], &variables, &file).unwrap();
    assert_eq!((config.retries, config.mode, config.max_connections), (3, Mode::Validate, 7));
    assert_eq!((config.metrics, config.threads), (None, NonZeroUsize::new(3)));
}

#[test]
fn paths_in_the_file_start_from_the_file() {
    let config = load(&["--backend", URL, "--users", "users.yaml"], &[], "password-file: password").unwrap();
    assert_eq!(config.backend.password.unwrap().expose(), " from a file ");
    assert_eq!(config.users.unwrap(), Path::new("users.yaml"));
}

#[test]
fn errors_point_at_their_source() {
    for (file, expected) in [
        ("\nretrys: 3", "FILE:2:1: unknown key `retrys` in the config file; did you mean `retries`?"),
        ("mode:  percise", "FILE:1:8: mode: unknown value; did you mean `precise`?"),
        ("retries: 1\nretries: 2", "FILE:2:1: `retries` is given twice"),
        ("login-timeout: 30", "FILE:1:16: login-timeout: expected a time with its unit"),
        ("memory-budget: 256", "FILE:1:16: memory-budget: expected a size from 64KiB"),
        ("listen: [a, b]", "FILE:1:9: `listen` takes a single value"),
        ("log-level: wran", "FILE:1:12: log-level: unknown level; did you mean `warn`?"),
        ("mode: ssi\n---\nmode: precise", "FILE:2:1: a second document"),
        ("mode: daemon", "mode daemon protects only"),
        ("tls-key: key.pem", "tls-cert and tls-key go together"),
    ] {
        let error = load(&["--backend", URL], &[], file).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    let error = load(&["--backend", URL], &[("UNSKEW_RETRIES", "-1")], "").unwrap_err();
    assert_eq!(error, "UNSKEW_RETRIES: expected a whole number from 0 to 10000");
}

#[test]
fn a_misspelt_variable_warns() {
    let config = load(&["--backend", URL], &[("UNSKEW_RULE", "x"), ("UNSKEW_SERVICE_HOST", "x")], "").unwrap();
    assert_eq!(config.warnings, ["UNSKEW_RULE is not a setting; did you mean UNSKEW_RULES?"]);
}

#[test]
fn passwords_are_never_shown() {
    let config = load(&["--backend", URL], &[], "").unwrap();
    let flags = Run::try_parse_from(["run", "--backend", URL]).unwrap();
    let mut shown = vec![format!("{config:?} {flags:?} {}", config.backend), Run::command().render_help().to_string()];
    for url in
        ["mysql://a:hunter2@h", "postgres://a:12/hunter2@h/d", "postgres://a:1?hunter2@h", "postgres://a:hunter2"]
    {
        shown.push(load(&["--backend", url], &[], "").unwrap_err());
    }
    for file in [format!("backend:{URL}"), format!("{URL}: x"), format!("listen: {URL}"), format!("mode: {URL}")] {
        shown.push(load(&["--backend", URL], &[], &file).unwrap_err());
    }
    shown.push(load(&[URL], &[], "").unwrap_err());
    shown.push(format!("{:?} {:?}", Users::parse("ann: hunter2"), Users::parse("ann: !hunter2")));
    assert!(shown.iter().all(|text| !text.contains("hunter2")), "{shown:#?}");
}

#[test]
fn urls_read_as_libpq_reads_them() {
    for (url, shown) in [
        (URL, "postgres://app@db.example:5433/shop"),
        ("postgresql://app@[::1]", "postgres://app@[::1]:5432/app"),
        ("postgres://app@%2Frun%2Fpg:7/a%20b", "postgres://app@%2Frun%2Fpg:7/a%20b"),
        ("postgres:///shop?host=/run/pg&user=a@b&port=7", "postgres://a%40b@%2Frun%2Fpg:7/shop"),
        ("firebird://sysdba:p@ss@fb//var/db.fdb", "firebird://sysdba@fb:3050//var/db.fdb"),
    ] {
        assert_eq!(url.parse::<BackendUrl>().unwrap().to_string(), shown);
    }
    let url: BackendUrl = "postgres://a:p%2F@s:s@h/d?sslmode=verify-ca&sslrootcert=ca.pem".parse().unwrap();
    assert_eq!((url.password.unwrap().expose(), url.sslmode), ("p/@s:s", SslMode::VerifyCa));
    for url in ["postgres://a@::1/d", "postgres://a@h:0", "postgres://a@h,i/d", "postgres://a:5%@h", "firebird://a@h"] {
        assert!(url.parse::<BackendUrl>().is_err(), "{url}");
    }
}

#[test]
fn files_decode_the_same_however_they_were_saved() {
    let saved = "name: é😀\r\nnext\r";
    for text in [saved.to_owned(), format!("\u{feff}{saved}")] {
        let encodings: [Vec<u8>; 4] = [
            text.bytes().collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        encodings.iter().for_each(|bytes| assert_eq!(text::decode(bytes).unwrap(), "name: é😀\nnext\n"));
    }
    let problem = text::decode(b"a: b\nc: caf\xe9").unwrap_err();
    assert!(problem.to_string().starts_with("2:7: this character is not Unicode"), "{problem}");
}

#[test]
fn passwords_in_the_users_file_stay_text() {
    let users = Users::parse("ann: 007\nBob: 'a: #b'\n").unwrap();
    assert_eq!(
        users.iter().map(|(name, secret)| (name, secret.expose())).collect::<Vec<_>>(),
        [("Bob", "a: #b"), ("ann", "007")]
    );
    assert_eq!(Users::parse("ann: x\nbob: #y").unwrap_err().at.line, 2);
}

#[test]
fn yaml_is_bounded_in_depth_and_expansion() {
    let refusal = |text: &str| yaml::parse(text).err().unwrap().message;
    assert!(refusal(&"- ".repeat(100_000)).contains("nested deeper"));
    let chain = (1..60).map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1)).collect::<String>();
    assert!(refusal(&format!("a0: &a0 x\n{chain}")).contains("nested deeper"));
    let doubling = (1..60).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect::<String>();
    assert!(refusal(&format!("a0: &a0 x\n{doubling}")).contains("expands beyond"));
}

#[tokio::test]
async fn a_watched_file_keeps_its_last_good_content() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "ann: one").unwrap();
    let (sender, mut outcomes) = tokio::sync::mpsc::unbounded_channel();
    let users = watch(file.path().into(), Users::parse, move |accepted| sender.send(accepted).unwrap()).unwrap();
    for (content, accepted, version, password) in [("ann: [", false, 1, "one"), ("ann: two", true, 2, "two")] {
        std::fs::write(&file, content).unwrap();
        assert_eq!(outcomes.recv().await, Some(accepted));
        let current = users.borrow().clone();
        assert_eq!((current.version, current.value.password("ann").unwrap().expose()), (version, password));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_shown_url_reads_back_the_same(rest in "[a-c1:/@%?=\\[\\]é2F]{0,16}") {
        if let Ok(url) = format!("postgres://{rest}").parse::<BackendUrl>() {
            prop_assert_eq!(url.to_string().parse(), Ok(BackendUrl { password: None, ..url }));
        }
    }
}
