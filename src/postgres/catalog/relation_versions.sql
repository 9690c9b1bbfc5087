-- Each catalog row that describes a user's relation, with the number of that relation. A changed row has a new xmin.
-- Only pg_class is compared by its contents, because TRUNCATE and the like rewrite its rows without changing the schema.
SELECT oid AS id, hashnameextended(relname, hashoidextended(oid, hashoidextended(relnamespace,
        relowner::int8 * 4 + relrowsecurity::int * 2 + relforcerowsecurity::int)))
    # coalesce(hashtextextended(relacl::text, oid::int8), 0) # coalesce(hashtextextended(reloptions::text, oid::int8), 0) AS version
FROM pg_class WHERE oid >= 16384 AND relkind <> 't'
UNION ALL SELECT id, hashint8extended(xmin::text::int8, id::int8) FROM (
    SELECT attrelid, xmin FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0
    UNION ALL SELECT adrelid, xmin FROM pg_attrdef
    UNION ALL SELECT conrelid, xmin FROM pg_constraint WHERE conrelid >= 16384
    UNION ALL SELECT indrelid, xmin FROM pg_index WHERE indrelid >= 16384
    UNION ALL SELECT inhrelid, xmin FROM pg_inherits
    UNION ALL SELECT tgrelid, xmin FROM pg_trigger
    UNION ALL SELECT ev_class, xmin FROM pg_rewrite WHERE ev_class >= 16384
    UNION ALL SELECT polrelid, xmin FROM pg_policy
) AS catalogs (id, xmin)
