-- Relations and what hangs on them. The keys are the fields of `RelationRows`. Of those that are `known` and not `wanted`, only
-- the names and the columns are given. Expressions over one row are read as stored trees, which takes no lock. Printing a
-- view, a rule or a policy does lock its tables, so those that would have to wait come out as null.
blocked AS MATERIALIZED (
    SELECT d.classid, d.objid FROM pg_locks l JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = l.relation
    WHERE l.mode = 'AccessExclusiveLock' AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
)
SELECT json_build_object(
'relations', array(SELECT to_json(r) FROM (
    SELECT c.oid::int8 AS id, n.nspname AS schema, c.relname AS name, c.relkind AS kind, c.relpersistence = 't' AS temporary,
        c.relowner::int8 AS owner, c.relrowsecurity AS row_security,
        c.relforcerowsecurity AS forces_policies, c.oid :wanted AS is_wanted,
        c.reltype::int8 AS row_type, format_type(c.reltype, -1) AS row_spelling,
        (SELECT typarray::int8 FROM pg_type WHERE oid = c.reltype) AS array_type,
        EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgisinternal AND tgconstrrelid <> 0 AND tgenabled IN ('D', 'R')) AS skips_foreign_keys,
        array(SELECT oid::int8 FROM pg_constraint WHERE conrelid = c.oid AND contype IN ('c', 'n') AND convalidated) AS valid_checks,
        EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = c.oid AND classid = 'pg_proc'::regclass) AS is_in_routine,
        EXISTS (SELECT FROM pg_type t JOIN pg_depend d ON d.refclassid = 'pg_type'::regclass AND d.refobjid = ANY (ARRAY[t.oid, t.typarray])
            WHERE t.oid = c.reltype AND d.deptype = 'n') AS has_used_row_type,
        EXISTS (SELECT FROM unnest(c.reloptions) o WHERE o ~* '^security_invoker=(t|y|on|1)') AS runs_as_caller,
        array(SELECT inhparent::int8 FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno) AS parents,
        array(SELECT grantee::int8 FROM aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) WHERE privilege_type = 'SELECT') AS readers,
        p.partattrs::int2[] AS partition_key, p.partexprs::text AS partition_expressions,
        (SELECT json_build_array(quote_ident(a.attname), pg_get_expr(c.relpartbound, 0))
            FROM pg_inherits h JOIN pg_partitioned_table k ON k.partrelid = h.inhparent AND k.partnatts = 1
                JOIN pg_attribute a ON (a.attrelid, a.attnum, a.attcollation) = (k.partrelid, k.partattrs[0], k.partcollation[0])
                JOIN pg_opclass o ON o.oid = k.partclass[0] AND o.opcdefault AND o.oid < 16384
            WHERE c.relispartition AND h.inhrelid = c.oid AND o.opcintype <> 'bpchar'::regtype) AS bound
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN pg_partitioned_table p ON p.partrelid = c.oid
    WHERE c.oid :known AND c.relkind IN ('r', 'p', 'f', 'v', 'm', 'S') ORDER BY c.oid) r),
'columns', array(SELECT to_json(r) FROM (
    SELECT a.attrelid::int8 AS relation, a.attnum AS number, a.attname AS name, a.atttypid::int8 AS type_id,
        a.atttypmod AS modifier, a.attcollation::int8 AS collation, a.attnotnull AS not_null, a.attidentity AS identity,
        a.attgenerated <> '' AS generated, a.attgenerated = 'v' AS is_virtual, d.adbin::text AS fill,
        CASE WHEN a.attacl IS NOT NULL THEN array(SELECT grantee::int8 FROM aclexplode(a.attacl) WHERE privilege_type = 'SELECT') END AS readers
    FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid :known AND a.attnum > 0 AND NOT a.attisdropped AND c.relkind IN ('r', 'p', 'f', 'v', 'm')
    ORDER BY a.attrelid, a.attnum) r),
'indexes', array(SELECT to_json(r) FROM (
    SELECT i.indrelid::int8 AS relation, c.relname AS name, i.indisprimary AND i.indisvalid AS primary,
        i.indisunique OR i.indisexclusion AS unique, NOT i.indimmediate AS deferrable, :nulls_clash AS nulls_clash,
        i.indexprs::text AS expressions, i.indpred::text AS predicate,
        array(SELECT json_build_object(
                'column', i.indkey[k], 'class_type', o.opcintype::int8,
                'by_equality', (o.oid < 16384 OR EXISTS (
                        SELECT FROM pg_depend WHERE classid = 'pg_opclass'::regclass AND objid = o.oid AND deptype = 'e'))
                    AND coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = i.indcollation[k]), true)
                    AND (NOT i.indisexclusion OR EXISTS (
                        SELECT FROM pg_constraint x JOIN pg_operator p ON p.oid = x.conexclop[k + 1]
                        WHERE x.conrelid = i.indrelid AND x.conindid = i.indexrelid AND p.oprname = '=')))
            FROM generate_series(0, i.indnkeyatts - 1) k JOIN pg_opclass o ON o.oid = i.indclass[k] ORDER BY k) AS keys
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indrelid :wanted AND c.relnamespace <> 'pg_toast'::regnamespace ORDER BY i.indexrelid) r),
'checks', array(SELECT to_json(r) FROM (
    SELECT conrelid::int8 AS relation, conbin::text AS tree FROM pg_constraint WHERE contype = 'c' AND conrelid :wanted ORDER BY oid) r),
'foreign_keys', array(SELECT to_json(r) FROM (
    SELECT conrelid::int8 AS relation, confrelid::int8 AS parent, conkey AS columns, confkey AS parent_columns,
        confupdtype AS on_update, confdeltype AS on_delete, conparentid <> 0 AS inherited, convalidated AS validated,
        condeferrable AS deferrable
    FROM pg_constraint WHERE contype = 'f' AND conrelid :wanted ORDER BY oid) r),
'triggers', array(SELECT to_json(r) FROM (
    SELECT tgrelid::int8 AS relation, tgname AS name, tgtype AS flags, tgdeferrable AS deferrable, tgattr::int2[] AS columns, tgfoid::int8 AS routine,
        encode(tgargs, 'hex') AS arguments, tgqual::text AS condition,
        array_remove(ARRAY[tgoldtable, tgnewtable], NULL) AS transition_tables
    FROM pg_trigger WHERE tgrelid :wanted AND tgenabled <> 'D' AND NOT (tgisinternal AND tgconstraint <> 0 AND tgfoid < 16384)
    ORDER BY tgrelid, tgname) r),
'rules', array(SELECT to_json(r) FROM (
    SELECT ev_class::int8 AS relation, ev_type AS event, is_instead AND ev_qual::text = '<>' AND ev_enabled IN ('O', 'A') AS replaces,
        CASE WHEN :definitions AND oid NOT IN (SELECT objid FROM blocked WHERE classid = 'pg_rewrite'::regclass) THEN
            CASE ev_type WHEN '1' THEN pg_get_viewdef(ev_class) ELSE pg_get_ruledef(oid) END
        END AS definition
    FROM pg_rewrite WHERE ev_class :wanted AND ev_enabled <> 'D' ORDER BY oid) r),
'policies', array(SELECT to_json(r) FROM (
    SELECT p.polrelid::int8 AS relation, filters, p.polpermissive AS permissive, p.polcmd = '*' AS for_all_commands,
        p.polroles::int8[] AS roles,
        CASE WHEN :definitions AND p.oid NOT IN (SELECT objid FROM blocked WHERE classid = 'pg_policy'::regclass) THEN
            pg_get_expr(tree, p.polrelid)
        END AS condition
    FROM pg_policy p, LATERAL (VALUES (p.polqual, true), (p.polwithcheck, false)) AS conditions (tree, filters)
    WHERE p.polrelid :wanted AND tree IS NOT NULL ORDER BY p.oid) r)
)::text
