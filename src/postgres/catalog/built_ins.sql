-- What every database has from the start, which is the objects with numbers below 16384. The keys are the fields of
-- `BuiltInRows`.
SELECT json_build_object(
'routines', array(
    SELECT json_build_array(p.oid::int8, n.nspname, p.proname, p.prokind, p.provolatile, p.proretset)
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace WHERE p.oid < 16384),
'relations', array(
    SELECT json_build_array(c.oid::int8, n.nspname, c.relname)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid < 16384 AND c.relkind IN ('r', 'v'))
)
