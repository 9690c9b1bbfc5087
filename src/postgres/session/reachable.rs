//! Confines code that cannot be analysed to the tables that its user can reach at all.
//!
//! That is for code which runs after the last question to the server: a routine that commits by itself, or a held cursor.
//! Without it, any role could have all others refused for as long as it liked.

use super::internal::cells;
use super::server::{Drained, Internal};
use super::{Flow, Session};
use crate::catalog::RelationId;
use crate::footprint::TableId;
use crate::sql::analysis::Inquiry;
use crate::sql::analysis::question::Argument;
use crate::transaction::TouchedTables;

const TEXT: u32 = 25;
const LARGE_OBJECTS: TableId = TableId(2613);

/// The numbers of the relations on which the user $1, or a role that it can become, has any privilege. It gives no row if
/// code can go further: as a superuser, by creating a table, or with another's privileges through a function, a view, a rule,
/// a trigger or a foreign key. It runs with `pg_catalog` alone on the search path.
const REACHABLE: &str = "/* unskew */ WITH RECURSIVE roles AS MATERIALIZED (\
    SELECT oid, rolsuper OR rolcreaterole OR rolname LIKE 'pg%server%' AS is_mighty FROM pg_roles \
    WHERE pg_has_role($1::name, oid, 'MEMBER') OR pg_has_role(current_user, oid, 'MEMBER') \
    OR pg_has_role(session_user, oid, 'MEMBER')), reachable AS MATERIALIZED (\
    SELECT c.oid, bool_or(w.writes) AS writes FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, roles r, \
    LATERAL (SELECT r.oid IN (c.relowner, n.nspowner) OR has_any_column_privilege(r.oid, c.oid, 'INSERT, UPDATE, REFERENCES') \
    OR has_table_privilege(r.oid, c.oid, 'DELETE, TRUNCATE, TRIGGER' \
    || CASE WHEN current_setting('server_version_num')::int < 170000 THEN '' ELSE ', MAINTAIN' END) AS writes) w \
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'm', 'f', 'v') AND c.relpersistence <> 't' \
    AND (w.writes OR has_any_column_privilege(r.oid, c.oid, 'SELECT')) GROUP BY c.oid), \
    written (oid) AS (SELECT oid FROM reachable WHERE writes UNION SELECT inhrelid FROM pg_inherits JOIN written ON inhparent = oid) \
    SELECT array_to_string(ARRAY(SELECT oid FROM reachable), ' ') \
    WHERE NOT EXISTS (SELECT FROM roles WHERE is_mighty) AND NOT EXISTS (SELECT FROM pg_event_trigger) \
    AND NOT EXISTS (SELECT FROM pg_proc p, roles r WHERE p.prosecdef AND NOT pg_has_role($1::name, p.proowner, 'MEMBER') \
    AND (has_function_privilege(r.oid, p.oid, 'EXECUTE') \
    OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid))) \
    AND NOT EXISTS (SELECT FROM written c JOIN pg_trigger ON tgrelid = c.oid) \
    AND NOT EXISTS (SELECT FROM roles r, pg_namespace n WHERE has_database_privilege(r.oid, current_database(), 'CREATE') \
    OR n.nspname NOT LIKE 'pg!_%' ESCAPE '!' AND has_schema_privilege(r.oid, n.oid, 'CREATE')) \
    AND NOT EXISTS (SELECT FROM reachable c JOIN pg_rewrite w ON w.ev_class = c.oid \
    JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid AND d.refclassid = 'pg_class'::regclass \
    WHERE d.refobjid >= 16384 AND d.refobjid <> c.oid)";

impl Session {
    /// `None` if there is no bound, or the server has not told it. Call in a transaction block, or with the backend idle.
    pub(super) async fn reachable_tables(&mut self, drained: Drained) -> Flow<Option<TouchedTables>> {
        let catalog = self.settings.planning.version().catalog.clone();
        let Some(catalog) = catalog.filter(|catalog| {
            catalog.roles.get(&*self.settings.user).is_some_and(|role| !role.reads_everything)
                && self.settings.user.is_ascii()
        }) else {
            return Ok(None);
        };
        let user = Argument { type_id: TEXT, binary: false, bytes: Some(self.settings.user.as_bytes().into()) };
        let question = Inquiry { sql: REACHABLE.into(), arguments: vec![user] };
        let row = self.ask_aside(drained, &[Internal::SearchOnlyCatalog, Internal::Question(&question)]).await?;
        let cells = cells(row.as_ref())?;
        let Some(list) = cells.first().copied().flatten().map(String::from_utf8_lossy) else { return Ok(None) };
        let table = |id: &str| Some(catalog.relation_by_id(RelationId(id.parse().ok()?))?.table);
        let tables = list
            .split_whitespace()
            .map(table)
            .chain([Some(LARGE_OBJECTS)])
            .collect::<Option<std::collections::BTreeSet<_>>>();
        Ok(tables.map(|tables| TouchedTables { read: tables.clone(), written: tables }))
    }
}
