-- Objects that users make have numbers from 16384 up. A changed row of a catalog has a new xmin. Only pg_class is
-- compared by its contents, because TRUNCATE and the like rewrite its rows without changing the schema.
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL jit = off;
SELECT count(*) || ':' || sum(hashtextextended(version, 0))
FROM (
    SELECT concat_ws(' ', oid, relname, relnamespace, relkind, relowner, relacl, relrowsecurity, relforcerowsecurity, reloptions)
        FROM pg_class WHERE oid >= 16384 AND relkind <> 't'
    UNION ALL SELECT concat_ws(' ', oid, rolname, rolsuper, rolinherit, rolbypassrls) FROM pg_roles
    UNION ALL SELECT xmin::text FROM pg_auth_members
    UNION ALL SELECT xmin::text FROM pg_namespace
    UNION ALL SELECT xmin::text FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0
    UNION ALL SELECT xmin::text FROM pg_attrdef
    UNION ALL SELECT xmin::text FROM pg_constraint WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_index WHERE indexrelid >= 16384
    UNION ALL SELECT xmin::text FROM pg_inherits
    UNION ALL SELECT xmin::text FROM pg_trigger
    UNION ALL SELECT xmin::text FROM pg_rewrite WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_policy
    UNION ALL SELECT xmin::text FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT xmin::text FROM pg_proc WHERE proname IN ('pg_lock_status', 'pg_stat_force_next_flush')
    UNION ALL SELECT xmin::text FROM pg_type WHERE oid >= 16384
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
