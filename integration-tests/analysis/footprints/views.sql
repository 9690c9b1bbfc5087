CREATE TABLE t (id int PRIMARY KEY, team int, n int, name varchar(10));
CREATE TABLE member (team int PRIMARY KEY, active bool);
CREATE TABLE log (id int);
CREATE VIEW named AS SELECT id AS key, team, n, name FROM t WHERE name LIKE 'a%' AND name <> 'ax';
CREATE VIEW nested AS SELECT n, key FROM named WHERE team IN (1, 2);
CREATE VIEW joined AS SELECT t.id, m.active FROM t LEFT JOIN member m USING (team);
CREATE VIEW checked AS SELECT id, team FROM t WHERE EXISTS (SELECT FROM member m WHERE m.team = t.team) WITH CHECK OPTION;
CREATE MATERIALIZED VIEW totals AS SELECT team, sum(n) FROM t WHERE n > 0 GROUP BY team;
CREATE VIEW door AS SELECT id, n FROM t;
CREATE RULE soft AS ON DELETE TO door DO INSTEAD (INSERT INTO log VALUES (old.id); UPDATE t SET n = 0 WHERE id = old.id);
CREATE RULE also AS ON UPDATE TO member WHERE new.active DO ALSO INSERT INTO log VALUES (0);
CREATE FUNCTION redirect() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (NEW.id); RETURN NEW; END';
CREATE TRIGGER redirect INSTEAD OF INSERT ON door FOR EACH ROW EXECUTE FUNCTION redirect();
CREATE TABLE secret (id int PRIMARY KEY, team int, n int);
ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON secret USING (EXISTS (SELECT FROM member m WHERE m.team = secret.team AND active));
CREATE SCHEMA other;
CREATE TABLE other.t (n int, id int);
GRANT SELECT, UPDATE ON member, secret TO by_trust;
GRANT INSERT, UPDATE, SELECT (id, team) ON t TO by_trust;
GRANT UPDATE, SELECT ON nested TO by_trust;
INSERT INTO t VALUES (1, 1, 5, 'ann');
INSERT INTO member VALUES (1, true), (2, true);
INSERT INTO secret VALUES (1, 1, 0);

----

SELECT n FROM nested WHERE key = 1
--> read t (id, team, n, name) where id = 1 and team in (1, 2) and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff')

SELECT id FROM joined WHERE id = 1
--> read t (id, team) where id = 1
--> read member (team)
--> falls back on member

UPDATE nested SET n = 6 WHERE key = 1
--> read t (id, team, name) where id = 1 and team in (1, 2) and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff')
--> update t (n) where id = 1 and team in (1, 2) and n = 5 and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff') giving id = 1 and team in (1, 2) and n = 6 and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff')
--> claims 1
--> returns 1 more

INSERT INTO nested (key) VALUES (2)
--> check none in t (id) where id = 2
--> insert into t giving id = 2 and n is null
--> returns 1 more

UPDATE checked SET team = 2 WHERE id = 1 AND team = 1
--> read t (id, team) where id = 1 and team = 1
--> read member (team) where team = 1
--> read member (team)
--> update t (team) where id = 1 and team = 1 giving id = 1 and team = 2
--> claims 1
--> falls back on member

SELECT sum FROM totals WHERE team = 1
--> read totals (team, sum) where team = 1

REFRESH MATERIALIZED VIEW totals
--> read t (team, n) where n > 0
--> read totals
--> update totals, visibly to running transactions

DELETE FROM door WHERE id = 1
--> read t where id = 1
--> read t (id) where id = 1
--> insert into log giving id = 1
--> update t (n) where id = 1 giving id = 1 and n = 0

INSERT INTO door VALUES (7, 7)
--> insert into log giving id = 7

UPDATE member SET active = false WHERE team = 9
--> read member where team = 9
--> update member (active) where team = 9 giving team = 9 and active = false
--> insert into log giving id = 0

UPDATE secret SET n = n + 1 WHERE id = 1
--> read secret (id, team, n) where id = 1
--> read member (team, active) where team = 1 and active = true
--> read member (team, active) where active = true
--> update secret (n) where id = 1 and team = 1
--> claims 1
--> returns 1 more

--! SET ROLE by_trust
SELECT n FROM secret WHERE id = 1 AND team = 1
--> read secret (id, team, n) where id = 1 and team = 1
--> read member (team, active) where team = 1 and active = true

-- RETURNING would bring the policy for SELECT into play.
UPDATE secret SET n = n + 1 WHERE id = 1
--> read secret (id, team, n) where id = 1
--> read member (team, active) where active = true
--> read member (team, active) where active = true
--> update secret (n) where id = 1
--> claims 1

-- Only the columns that the role may select are asked for.
UPDATE t SET name = 'x' WHERE id = 1
--> read t (id) where id = 1
--> update t (name) where id = 1 and team = 1 giving id = 1 and team = 1 and name = 'x'
--> claims 1
--> returns 1 more

UPDATE nested SET n = 6 WHERE n = 5
--> read t (team, n, name) where team in (1, 2) and n = 5 and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff')
--> update t (n) where id = 1 and team in (1, 2) and n = 5 and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff') giving id = 1 and team in (1, 2) and n = 6 and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff')
--> claims 1
--> returns 1 more

--! RESET ROLE; SET search_path = other, public
SELECT n FROM t WHERE id = 1
--> read other.t (n, id) where id = 1

SELECT n FROM nested WHERE key = 1
--> read t (id, team, n, name) where id = 1 and team in (1, 2) and ('a' <= name < 'ax' or 'ax' < name <= 'a\xff')
