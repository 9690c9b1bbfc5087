//! Values that the server types or reads otherwise than their place suggests.

use super::*;

#[tokio::test]
async fn a_parameter_keeps_the_type_that_it_was_first_given() {
    let schema =
        "CREATE TABLE log (at date, stamp timestamp); CREATE SCHEMA other; CREATE TABLE other.log (stamp timestamptz)";
    check_all([
        missed(
            "a column is altered",
            schema,
            &["bind 2030-05-06 12:00+02"],
            "INSERT INTO log (stamp) VALUES ('2030-05-06 12:00+00')",
        )
        .after(&["parse SELECT FROM log WHERE stamp = $1", "ALTER TABLE log ALTER stamp TYPE timestamptz"]),
        missed(
            "under PREPARE",
            schema,
            &["EXECUTE p('2030-05-06 12:00')"],
            "INSERT INTO log (at) VALUES ('2030-05-06')",
        )
        .after(&["PREPARE p AS SELECT FROM log WHERE at = $1", "ALTER TABLE log ALTER at TYPE timestamp"]),
        missed(
            "the search path moves",
            schema,
            &["bind 2030-05-06 12:00+02"],
            "INSERT INTO other.log VALUES ('2030-05-06 12:00+00')",
        )
        .after(&["parse SELECT FROM log WHERE stamp = $1", "SET search_path = other"]),
        missed(
            "by an earlier comparison",
            schema,
            &["bind 2030-05-06 12:00"],
            "INSERT INTO log VALUES ('2030-05-05', '2030-05-06 01:00')",
        )
        .after(&["parse SELECT FROM log WHERE $1 BETWEEN at + 1 AND stamp"]),
    ])
    .await;
}

#[tokio::test]
async fn a_value_is_compared_as_the_server_compares_it() {
    let schema = "CREATE TABLE t (n numeric, i int, s text); CREATE TABLE source (s text)";
    let cast = "CREATE TABLE t (i int); CREATE CAST (text AS int) WITH FUNCTION length(text) AS ASSIGNMENT";
    let almost_one = "INSERT INTO t (n) VALUES (0.999999999999999999999)";
    check_all([
        missed("a float in an IN list", schema, &["SELECT FROM t WHERE n IN (1, 7::float8)"], almost_one),
        missed("a null float in an IN list", schema, &["SELECT FROM t WHERE n IN (1, NULL::float8)"], almost_one),
        missed(
            "white space in an array",
            schema,
            &["SELECT FROM t WHERE s <> ALL ('{\"a\"\t,\n\"b\"\r}')"],
            "INSERT INTO t (s) VALUES ('')",
        ),
        missed(
            "a user's cast in a condition",
            cast,
            &["SELECT FROM t WHERE i = '500'::text::int"],
            "INSERT INTO t VALUES (3)",
        ),
        missed(
            "a user's cast in an assignment",
            cast,
            &["SELECT FROM t WHERE i = 3"],
            "INSERT INTO t VALUES ('500'::text)",
        ),
    ])
    .await;
}

#[tokio::test]
async fn one_argument_gives_its_collation_to_the_others() {
    let schema = "CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false);
        CREATE DOMAIN login AS text COLLATE caseless; CREATE TABLE t (s text);
        CREATE FUNCTION by_domain(login, text) RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM t WHERE s = $2); END';
        CREATE FUNCTION by_text(text, text) RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM t WHERE s = $2); END'";
    let rival = "INSERT INTO t VALUES ('A')";
    check_all([
        missed("by its declared type", schema, &["SELECT by_domain('x', 'a')"], rival),
        missed("by a cast", schema, &["SELECT by_text('x'::login, 'a')"], rival),
    ])
    .await;
}
