-- What has to be loaded when the relations with the numbers $1, or with the names $2, have changed. Each step is a lookup of
-- an array in an index, so the plan does not depend on the size of the catalog.
WITH RECURSIVE named AS MATERIALIZED (
    SELECT $1::oid[] || array(SELECT oid FROM pg_class WHERE relname = ANY ($2::text[]::name[]) AND oid >= 16384) AS ids
), seeds AS MATERIALIZED (
    -- An index stands for its table. The text of a view or a policy holds the names of the tables and columns that it uses.
    SELECT ids || array(SELECT indrelid FROM pg_index WHERE indexrelid = ANY (ids)) || array(
        SELECT CASE classid WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = objid)
            ELSE (SELECT polrelid FROM pg_policy WHERE oid = objid) END
        FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = ANY (ids)
            AND classid IN ('pg_rewrite'::regclass, 'pg_policy'::regclass)) AS ids
    FROM named
), wanted (id) AS (
    -- A partition takes its family and its column numbers from above. In a family of inheritance, any member can affect any other.
    SELECT unnest(ids) FROM seeds
    UNION SELECT unnest(array(SELECT inhrelid FROM pg_inherits WHERE inhparent = id) || array(
        SELECT inhparent FROM pg_inherits WHERE inhrelid = id AND NOT (SELECT relispartition FROM pg_class WHERE oid = id)))
    FROM wanted
), known (id) AS (
    SELECT unnest(id || array(SELECT confrelid FROM pg_constraint WHERE conrelid = id AND contype = 'f' AND conparentid = 0)) FROM wanted
    UNION SELECT unnest(array(SELECT inhparent FROM pg_inherits WHERE inhrelid = id) || array(
        SELECT inhrelid FROM pg_inherits WHERE inhparent = id AND (SELECT relkind <> 'p' FROM pg_class WHERE oid = id)))
    FROM known
),
