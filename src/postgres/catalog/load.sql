-- The whole schema as one JSON document, whose keys are the fields of rows.rs. Objects that users make have numbers
-- from 16384 up. Expressions over one row are read as stored trees, which takes no lock. Printing a view, a rule, a
-- policy or a parsed body does lock its tables, so those that would have to wait come out as null.
SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL lock_timeout = '200ms';
SET LOCAL jit = off;
SET LOCAL standard_conforming_strings = on;
SET LOCAL datestyle = iso;
SET LOCAL timezone = utc;
SET LOCAL extra_float_digits = 3;
SET LOCAL bytea_output = hex;
WITH blocked AS MATERIALIZED (
    SELECT d.classid, d.objid FROM pg_locks l JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = l.relation
    WHERE l.mode = 'AccessExclusiveLock' AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
), extension AS MATERIALIZED (
    SELECT d.classid, d.objid, e.extname FROM pg_extension e JOIN pg_depend d ON d.refclassid = 'pg_extension'::regclass AND d.refobjid = e.oid
    WHERE d.deptype = 'e'
)
SELECT json_build_object(
'unicode', getdatabaseencoding() = 'UTF8',
'collations', array(SELECT to_json(r) FROM (
    SELECT c.oid::int8 AS id, c.collisdeterministic AS deterministic,
        CASE c.collprovider
            WHEN 'd' THEN (
                SELECT CASE coalesce(to_jsonb(d) ->> 'datlocprovider', 'c')
                    WHEN 'b' THEN true
                    -- Older C libraries have a C.UTF-8 that sorts the higher planes out of order.
                    WHEN 'c' THEN getdatabaseencoding() = 'UTF8' AND lower(d.datcollate) IN ('c', 'posix', 'c.utf8', 'c.utf-8') AND (
                        SELECT array_agg(n ORDER BY chr(n)) = array_agg(n ORDER BY n)
                        FROM unnest('{1,32,65,95,97,233,2047,8364,55295,65533,65536,131071,917505,1114109}'::int[]) n
                        WHERE getdatabaseencoding() = 'UTF8')
                    ELSE false END
                FROM pg_database d WHERE d.datname = current_database())
            WHEN 'c' THEN c.collcollate IN ('C', 'POSIX')
            ELSE c.collprovider = 'b'
        END AS by_bytes
    FROM pg_collation c
        WHERE c.oid = 100 OR NOT c.collisdeterministic
            OR c.oid IN (SELECT attcollation FROM pg_attribute WHERE attrelid >= 16384)) r),
'roles', array(SELECT to_json(r) FROM (
    SELECT a.oid::int8 AS id, a.rolname AS name, a.rolsuper AS superuser, a.rolbypassrls AS bypasses_row_security,
        array(SELECT m.roleid::int8 FROM pg_auth_members m
            WHERE m.member = a.oid AND coalesce((to_jsonb(m) ->> 'inherit_option')::bool, a.rolinherit)) AS inherits
    FROM pg_roles a) r),
'types', array(SELECT to_json(r) FROM (
    SELECT t.oid::int8 AS id, n.nspname AS schema, t.typname AS name, format_type(t.oid, -1) AS spelling, t.typtype AS kind,
        t.typbasetype::int8 AS base, t.typtypmod AS modifier, t.typarray::int8 AS array_id, t.typcollation::int8 AS collation,
        coalesce(g.rngsubtype, t.typelem)::int8 AS element, t.typrelid::int8 AS relation, t.typdefaultbin::text AS fill,
        e.extname AS extension,
        CASE WHEN t.typtype = 'e' THEN array(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) END AS labels,
        CASE WHEN t.typtype = 'd' THEN array(SELECT conbin::text FROM pg_constraint WHERE contypid = t.oid AND contype = 'c' ORDER BY oid) END AS checks
    FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace LEFT JOIN pg_range g ON g.rngtypid = t.oid
        LEFT JOIN extension e ON e.classid = 'pg_type'::regclass AND e.objid = t.oid
    ORDER BY t.oid) r),
'casts', array(SELECT to_json(r) FROM (
    SELECT c.castsource::int8 AS source, c.casttarget::int8 AS target, c.castfunc::int8 AS routine, e.extname AS extension
        FROM pg_cast c LEFT JOIN extension e ON e.classid = 'pg_cast'::regclass AND e.objid = c.oid
        WHERE c.oid >= 16384 AND c.castmethod <> 'i' ORDER BY c.oid) r),

'operators', array(SELECT to_json(r) FROM (
    SELECT o.oprname AS symbol, ARRAY[o.oprleft, o.oprright]::int8[] AS operands, o.oprcode::oid::int8 AS routine, e.extname AS extension
    FROM pg_operator o LEFT JOIN extension e ON e.classid = 'pg_operator'::regclass AND e.objid = o.oid
    WHERE o.oid >= 16384 AND o.oprcode::oid <> 0 ORDER BY o.oid) r),
'built_in_routines', array(
    SELECT json_build_array(p.oid::int8, n.nspname, p.proname, p.prokind)
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace WHERE p.oid < 16384),
'routines', array(SELECT to_json(r) FROM (
    SELECT p.oid::int8 AS id, n.nspname AS schema, p.proname AS name, p.prokind AS kind, l.lanname AS language,
        p.prosrc AS source, p.provolatile = 'i' AS immutable, p.prosecdef AS definer, p.proconfig AS settings,
        coalesce(p.proallargtypes, p.proargtypes::oid[])::int8[] AS argument_types, p.proargmodes AS argument_modes,
        p.proargnames AS argument_names, p.pronargdefaults AS optional, p.proargdefaults::text AS defaults,
        p.prorettype::int8 AS result, p.xmin::text::int8 AS revision, e.extname AS extension,
        CASE WHEN :definitions AND l.lanname = 'sql' AND p.prosrc = ''
            AND p.oid NOT IN (SELECT objid FROM blocked WHERE classid = 'pg_proc'::regclass) THEN :parsed_body END AS parsed_body,
        (SELECT ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[]::int8[]
            FROM pg_aggregate WHERE aggfnoid = p.oid) AS parts
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
        LEFT JOIN extension e ON e.classid = 'pg_proc'::regclass AND e.objid = p.oid
    WHERE p.oid >= 16384 ORDER BY p.oid) r),
'volatile_routines', array(SELECT oid::int8 FROM pg_proc WHERE provolatile = 'v'),
'immutable_routines', array(SELECT oid::int8 FROM pg_proc WHERE provolatile = 'i'),
'sendable_types', array(
    SELECT t.oid::int8 FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem AND t.typlen < 0
    WHERE t.typsend <> 0 AND (t.typtype = 'b' OR t.typtype IN ('r', 'm') AND t.oid < 16384)
        AND (e.oid IS NULL OR e.typtype = 'b' AND e.typsend <> 0)),
'default_levels', array(
    SELECT json_build_array(a.rolname, split_part(setting, '=', 2))
    FROM pg_db_role_setting s LEFT JOIN pg_roles a ON a.oid = s.setrole, unnest(s.setconfig) setting
    WHERE s.setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
        AND starts_with(setting, 'default_transaction_isolation=')
    ORDER BY s.setrole = 0, s.setdatabase = 0) || array(
    SELECT json_build_array(NULL, reset_val) FROM pg_settings WHERE name = 'default_transaction_isolation'),
'shows_locks', has_function_privilege('public', 'pg_lock_status()', 'execute'),
'shows_used_tables', NOT EXISTS (
    SELECT FROM pg_proc p WHERE p.oid >= 16384 AND p.proparallel = 's' AND p.prokind = 'f'
        AND p.oid NOT IN (SELECT objid FROM extension WHERE classid = 'pg_proc'::regclass)),
'flushes_counters', coalesce(
    has_function_privilege('public', to_regprocedure('pg_stat_force_next_flush()'), 'execute'), false),
'set_returning_routines', array(SELECT oid::int8 FROM pg_proc WHERE proretset),
'unchecked_foreign_keys', array(
    SELECT DISTINCT tgrelid::int8 FROM pg_trigger WHERE tgisinternal AND tgconstrrelid <> 0 AND tgenabled IN ('D', 'R')),
'unvalidated_foreign_keys', array(SELECT conrelid::int8 FROM pg_constraint WHERE contype = 'f' AND NOT convalidated),
'deferrable_foreign_keys', array(SELECT conrelid::int8 FROM pg_constraint WHERE contype = 'f' AND condeferrable),
'event_triggers', array(SELECT evtfoid::int8 FROM pg_event_trigger WHERE evtenabled <> 'D' ORDER BY oid),
'relations', array(SELECT to_json(r) FROM (
    SELECT c.oid::int8 AS id, n.nspname AS schema, c.relname AS name, c.relkind AS kind, c.relpersistence = 't' AS temporary,
        c.relowner::int8 AS owner, c.relrowsecurity AS row_security,
        c.relforcerowsecurity AS forces_policies,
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
    WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm', 'S') ORDER BY c.oid) r),
'columns', array(SELECT to_json(r) FROM (
    SELECT a.attrelid::int8 AS relation, a.attnum AS number, a.attname AS name, a.atttypid::int8 AS type_id,
        a.atttypmod AS modifier, a.attcollation::int8 AS collation, a.attnotnull AS not_null, a.attidentity AS identity,
        a.attgenerated <> '' AS generated, a.attgenerated = 'v' AS is_virtual, d.adbin::text AS fill,
        CASE WHEN a.attacl IS NOT NULL THEN array(SELECT grantee::int8 FROM aclexplode(a.attacl) WHERE privilege_type = 'SELECT') END AS readers
    FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid >= 16384 AND a.attnum > 0 AND NOT a.attisdropped AND c.relkind IN ('r', 'p', 'f', 'v', 'm', 'c')
    ORDER BY a.attrelid, a.attnum) r),
'indexes', array(SELECT to_json(r) FROM (
    SELECT i.indrelid::int8 AS relation, c.relname AS name, i.indisprimary AND i.indisvalid AS primary,
        i.indisunique OR i.indisexclusion AS unique, NOT i.indimmediate AS deferrable, :nulls_clash AS nulls_clash,
        i.indexprs::text AS expressions, i.indpred::text AS predicate,
        array(SELECT json_build_object(
                'column', i.indkey[k], 'class_type', o.opcintype::int8,
                'by_equality', (o.oid < 16384 OR o.oid IN (SELECT objid FROM extension WHERE classid = 'pg_opclass'::regclass))
                    AND coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = i.indcollation[k]), true)
                    AND (NOT i.indisexclusion OR EXISTS (
                        SELECT FROM pg_constraint x JOIN pg_operator p ON p.oid = x.conexclop[k + 1]
                        WHERE x.conrelid = i.indrelid AND x.conindid = i.indexrelid AND p.oprname = '=')))
            FROM generate_series(0, i.indnkeyatts - 1) k JOIN pg_opclass o ON o.oid = i.indclass[k] ORDER BY k) AS keys
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indrelid >= 16384 AND c.relnamespace <> 'pg_toast'::regnamespace ORDER BY i.indexrelid) r),
'checks', array(SELECT to_json(r) FROM (
    SELECT conrelid::int8 AS relation, conbin::text AS tree FROM pg_constraint WHERE contype = 'c' AND conrelid >= 16384 ORDER BY oid) r),
'foreign_keys', array(SELECT to_json(r) FROM (
    SELECT conrelid::int8 AS relation, confrelid::int8 AS parent, conkey AS columns, confkey AS parent_columns,
        confupdtype AS on_update, confdeltype AS on_delete
    FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 ORDER BY oid) r),
'triggers', array(SELECT to_json(r) FROM (
    SELECT tgrelid::int8 AS relation, tgname AS name, tgtype AS flags, tgdeferrable AS deferrable, tgattr::int2[] AS columns, tgfoid::int8 AS routine,
        encode(tgargs, 'hex') AS arguments, tgqual::text AS condition,
        array_remove(ARRAY[tgoldtable, tgnewtable], NULL) AS transition_tables
    FROM pg_trigger WHERE tgenabled <> 'D' AND NOT (tgisinternal AND tgconstraint <> 0 AND tgfoid < 16384)
    ORDER BY tgrelid, tgname) r),
'rules', array(SELECT to_json(r) FROM (
    SELECT ev_class::int8 AS relation, ev_type AS event, is_instead AND ev_qual::text = '<>' AND ev_enabled IN ('O', 'A') AS replaces,
        CASE WHEN :definitions AND oid NOT IN (SELECT objid FROM blocked WHERE classid = 'pg_rewrite'::regclass) THEN
            CASE ev_type WHEN '1' THEN pg_get_viewdef(ev_class) ELSE pg_get_ruledef(oid) END
        END AS definition
    FROM pg_rewrite WHERE ev_class >= 16384 AND ev_enabled <> 'D' ORDER BY oid) r),
'policies', array(SELECT to_json(r) FROM (
    SELECT p.polrelid::int8 AS relation, filters, p.polpermissive AS permissive, p.polcmd = '*' AS for_all_commands,
        p.polroles::int8[] AS roles,
        CASE WHEN :definitions AND p.oid NOT IN (SELECT objid FROM blocked WHERE classid = 'pg_policy'::regclass) THEN
            pg_get_expr(tree, p.polrelid)
        END AS condition
    FROM pg_policy p, LATERAL (VALUES (p.polqual, true), (p.polwithcheck, false)) AS conditions (tree, filters)
    WHERE tree IS NOT NULL ORDER BY p.oid) r)
)
