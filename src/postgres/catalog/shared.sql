-- What belongs to no one relation. The keys are the fields of `SharedRows`. Printing a parsed body locks its tables, so one
-- that would have to wait comes out as null.
WITH blocked AS MATERIALIZED (
    SELECT d.classid, d.objid FROM pg_locks l JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = l.relation
    WHERE l.mode = 'AccessExclusiveLock' AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
), extension AS MATERIALIZED (
    SELECT d.classid, d.objid, e.extname FROM pg_extension e JOIN pg_depend d ON d.refclassid = 'pg_extension'::regclass AND d.refobjid = e.oid
    WHERE d.deptype = 'e'
), composite AS MATERIALIZED (
    SELECT oid, reltype FROM pg_class WHERE relkind = 'c'
), element AS MATERIALIZED (
    -- The row types of users' relations, and their arrays, are loaded with the relations.
    SELECT oid, typarray FROM pg_type
    WHERE oid < 16384 OR typtype <> 'c' AND (typtype <> 'b' OR typelem = 0 OR typlen > 0) OR oid IN (SELECT reltype FROM composite)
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
    FROM pg_collation c ORDER BY c.oid) r),
'schemas', array(SELECT json_build_array(oid::int8, nspname) FROM pg_namespace),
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
    WHERE t.oid = ANY (array(SELECT unnest(ARRAY[oid, typarray]) FROM element)) ORDER BY t.oid) r),
'fields', array(
    SELECT json_build_array(attrelid::int8, atttypid::int8) FROM pg_attribute
    WHERE attrelid = ANY (array(SELECT oid FROM composite)) AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum),
'casts', array(SELECT to_json(r) FROM (
    SELECT c.castsource::int8 AS source, c.casttarget::int8 AS target, c.castfunc::int8 AS routine, e.extname AS extension
        FROM pg_cast c LEFT JOIN extension e ON e.classid = 'pg_cast'::regclass AND e.objid = c.oid
        WHERE c.oid >= 16384 AND c.castmethod <> 'i' ORDER BY c.oid) r),
'operators', array(SELECT to_json(r) FROM (
    SELECT o.oprnamespace::int8 AS schema, o.oprname AS symbol, ARRAY[o.oprleft, o.oprright]::int8[] AS operands, o.oprcode::oid::int8 AS routine, e.extname AS extension
    FROM pg_operator o LEFT JOIN extension e ON e.classid = 'pg_operator'::regclass AND e.objid = o.oid
    WHERE o.oid >= 16384 AND o.oprcode::oid <> 0 ORDER BY o.oid) r),
'routines', array(SELECT to_json(r) FROM (
    SELECT p.oid::int8 AS id, n.nspname AS schema, p.proname AS name, p.prokind AS kind, l.lanname AS language,
        p.prosrc AS source, p.provolatile AS volatility, p.proretset AS returns_set,
        p.prosecdef AS definer, p.proconfig AS settings,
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
'sendable_types', array(
    SELECT t.oid::int8 FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem AND t.typlen < 0
    WHERE t.oid = ANY (array(SELECT unnest(ARRAY[oid, typarray]) FROM element)) AND t.typsend <> 0
        AND (t.typtype = 'b' OR t.typtype IN ('r', 'm') AND t.oid < 16384)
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
'event_triggers', array(SELECT evtfoid::int8 FROM pg_event_trigger WHERE evtenabled <> 'D' ORDER BY oid)
)
