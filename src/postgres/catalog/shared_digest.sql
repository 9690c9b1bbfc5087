-- Changes whenever `shared.sql` would give something else. A changed row of a catalog has a new xmin.
SELECT count(*) || ':' || sum(hashtextextended(version, 0))
FROM (
    SELECT concat_ws(' ', oid, rolname, rolsuper, rolinherit, rolbypassrls) FROM pg_roles
    UNION ALL SELECT xmin::text FROM pg_auth_members
    UNION ALL SELECT xmin::text FROM pg_namespace
    UNION ALL SELECT xmin::text FROM pg_collation WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_proc WHERE proname IN ('pg_lock_status', 'pg_stat_force_next_flush')
    UNION ALL SELECT xmin::text FROM pg_type WHERE oid >= 16384 AND typtype <> 'c' AND (typtype <> 'b' OR typelem = 0 OR typlen > 0)
    UNION ALL SELECT xmin || array(SELECT xmin FROM pg_attribute WHERE attrelid = c.oid)::text FROM pg_class c WHERE relkind = 'c'
    UNION ALL SELECT xmin::text FROM pg_constraint WHERE conrelid = 0
    UNION ALL SELECT xmin::text FROM pg_enum
    UNION ALL SELECT xmin::text FROM pg_db_role_setting WHERE setconfig::text LIKE '%default_transaction_isolation=%'
    UNION ALL SELECT xmin::text FROM pg_operator WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_cast WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_event_trigger
    UNION ALL SELECT xmin::text FROM pg_extension
    UNION ALL SELECT has_function_privilege('public', 'pg_lock_status()', 'execute')::text
    -- A reload can change the settings of every session, and a new catalog has each session read them again.
    UNION ALL SELECT extract(epoch FROM pg_conf_load_time())::text
) AS catalogs (version)
