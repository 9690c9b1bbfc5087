-- Declarative serializable snapshot isolation (Tilgner, Glavic, Böhlen and Kanne).
--
-- The scheduler runs the views Revoked, Schedule and Irrelevant; the others are their building blocks, under the
-- paper's names. docs/protocols.md describes the relations R, H, Conflicts and Horizon.

---------------------------------------------------------------------------------------------------- Time

-- When a transaction took its snapshot, and when and how it ended. Each is known only as an interval.
CREATE VIEW BOT AS SELECT ta, earliest, latest FROM H WHERE seq = 1;
CREATE VIEW EOT AS SELECT ta, op, earliest, latest FROM H WHERE op IN ('c', 'a');

-- Two transactions that have not aborted, of which neither surely committed before the other began.
CREATE VIEW Overlap AS
SELECT one.ta AS ta1, other.ta AS ta2
FROM BOT AS one, BOT AS other
WHERE one.ta <> other.ta
  AND NOT EXISTS (SELECT 1 FROM EOT WHERE ta = one.ta AND (op = 'a' OR latest < other.earliest))
  AND NOT EXISTS (SELECT 1 FROM EOT WHERE ta = other.ta AND (op = 'a' OR latest < one.earliest));

---------------------------------------------------------------------------------------------------- C1: versions

-- A read gets the transaction's own last write, or else the last one committed before it began.
CREATE VIEW Reads AS
SELECT R.ta, R.seq, version.ta AS ota, version.seq AS oseq
FROM R
LEFT JOIN H AS version ON version.id = coalesce(
    (SELECT max(id) FROM H WHERE ta = R.ta AND op = 'w' AND ob = R.ob),
    (SELECT written.id
     FROM H AS written JOIN EOT ON EOT.ta = written.ta
     WHERE written.op = 'w' AND written.ob = R.ob AND EOT.op = 'c'
       AND NOT EXISTS (SELECT 1 FROM BOT WHERE ta = R.ta AND earliest < EOT.latest)
     ORDER BY EOT.latest DESC, written.id DESC
     LIMIT 1))
WHERE R.op = 'r';

---------------------------------------------------------------------------------------------------- C2: first committer wins

-- Transactions that asked to commit, each with the others that wrote one of its objects.
CREATE VIEW Rivals AS
SELECT R.ta, R.seq, theirs.ta AS rival
FROM R CROSS JOIN H AS ours CROSS JOIN H AS theirs
WHERE R.op = 'c' AND ours.ta = R.ta AND ours.op = 'w' AND theirs.ob = ours.ob AND theirs.op = 'w' AND theirs.ta <> R.ta;

CREATE VIEW ForbCs AS
SELECT ta, seq, rival
FROM Rivals
WHERE EXISTS (SELECT 1 FROM EOT WHERE EOT.ta = rival AND op = 'c')
  AND EXISTS (SELECT 1 FROM Overlap WHERE ta1 = Rivals.ta AND ta2 = rival);

---------------------------------------------------------------------------------------------------- C3: no pivot structure

-- The paper asks that the read came before the write. A later read misses the write just the same, so here the order
-- plays no part.
CREATE VIEW PotEdge AS
SELECT tout, tin, kind FROM Conflicts WHERE EXISTS (SELECT 1 FROM Overlap WHERE ta1 = tout AND ta2 = tin);

CREATE VIEW PotVulnEdge AS SELECT tout, tin FROM PotEdge WHERE kind = 'rw';

-- The first edge may also be a constraint check that saw a concurrent commit.
CREATE VIEW PotPivotStr AS
SELECT inward.tout AS ta1, inward.tin AS ta2, outward.tin AS ta3
FROM PotEdge AS inward JOIN PotVulnEdge AS outward ON outward.tout = inward.tin;

-- Of the members of a structure that ask to commit, the youngest must abort.
CREATE VIEW Victims AS
SELECT ta1, ta2, ta3,
       (SELECT max(ta) FROM R WHERE op = 'c' AND ta IN (ta1, ta2, ta3)) AS victim,
       ta1 || ' ' || ta2 || ' ' || ta3 AS cause
FROM PotPivotStr;

-- One search for each role, so that each starts from an index and stops at the first structure.
CREATE VIEW ForbCinPPS AS
SELECT ta, seq, cause
FROM (SELECT ta, seq, coalesce(
          (SELECT cause FROM Victims WHERE ta2 = R.ta AND victim = R.ta),
          (SELECT cause FROM Victims WHERE ta1 = R.ta AND victim = R.ta),
          (SELECT cause FROM Victims WHERE ta3 = R.ta AND victim = R.ta)) AS cause
      FROM R
      WHERE op = 'c')
WHERE cause IS NOT NULL;

---------------------------------------------------------------------------------------------------- The scheduling queries

CREATE VIEW Revoked AS
SELECT ta, seq, rival || ' ' || ta AS cause FROM ForbCs
UNION ALL
SELECT ta, seq, cause FROM ForbCinPPS;

CREATE VIEW NonForbCs AS SELECT ta, seq FROM R WHERE op = 'c' AND ta NOT IN (SELECT ta FROM Revoked);

-- Of rivals that ask together, the oldest goes first. The next iteration then revokes the others.
CREATE VIEW DelayedCs AS
SELECT DISTINCT ta, seq
FROM Rivals
WHERE rival < ta AND ta IN (SELECT ta FROM NonForbCs) AND rival IN (SELECT ta FROM NonForbCs);

CREATE VIEW ValidCommits AS SELECT ta, seq FROM NonForbCs WHERE ta NOT IN (SELECT ta FROM DelayedCs);

CREATE VIEW Schedule AS
SELECT ta, seq, NULL AS ota, NULL AS oseq FROM ValidCommits
UNION ALL
SELECT ta, seq, NULL, NULL FROM R WHERE op IN ('w', 'a')
UNION ALL
SELECT ta, seq, ota, oseq FROM Reads;

-- A structure spans two overlaps. So a committed transaction matters while it overlaps one that a running
-- transaction may overlap.
CREATE VIEW Irrelevant AS
SELECT ta FROM H WHERE op = 'a'
UNION ALL
SELECT ta
FROM H
WHERE op = 'c' AND latest < (
    SELECT min(tick)
    FROM (SELECT tick FROM Horizon
          UNION ALL
          SELECT BOT.earliest
          FROM H AS ended CROSS JOIN BOT
          WHERE ended.op = 'c' AND ended.latest >= (SELECT tick FROM Horizon) AND BOT.ta = ended.ta));
