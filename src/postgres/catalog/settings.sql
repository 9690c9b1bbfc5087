-- The settings under which the other queries run. They last until the end of the transaction.
SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL lock_timeout = '200ms';
SET LOCAL jit = off;
SET LOCAL standard_conforming_strings = on;
SET LOCAL datestyle = iso;
SET LOCAL timezone = utc;
SET LOCAL extra_float_digits = 3;
SET LOCAL bytea_output = hex;
