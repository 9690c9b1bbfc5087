//! The commands that have a Firebird side.

use super::support::*;
use crate::support::tools;

#[tokio::test]
async fn explain_shows_footprints() {
    let db = database(DOCTORS).await;
    let sql = "DELETE FROM doctor WHERE name = ?; COMMIT; EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'x'; END";
    let report =
        tools::succeeds(&mut tools::unskew(&["explain", "--backend", &db.url(), "--param", "Bob ", sql])).await;
    for part in
        ["delete from DOCTOR where NAME = 'Bob'", "COMMIT\n  has no footprint", "covers everything: it runs SQL"]
    {
        assert!(report.contains(part), "{report}");
    }
}
