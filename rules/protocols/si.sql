-- Plain snapshot isolation: the smallest useful protocol, and a starting point for your own. It lets write skew commit.
-- docs/protocols.md describes the relations R, H and Horizon.

-- A read gets the transaction's own last write, or else the last one committed before its first request.
CREATE VIEW Reads AS
SELECT ta, seq, ota, oseq
FROM (SELECT R.ta, R.seq, written.ta AS ota, written.seq AS oseq,
             row_number() OVER (
                 PARTITION BY R.ta, R.seq ORDER BY written.ta = R.ta DESC, written.id DESC) AS choice
      FROM R
      LEFT JOIN H AS written ON written.ob = R.ob AND written.op = 'w' AND (
          written.ta = R.ta OR EXISTS (
              SELECT 1 FROM H AS ended
              WHERE ended.ta = written.ta AND ended.op = 'c'
                AND NOT EXISTS (SELECT 1 FROM H WHERE ta = R.ta AND seq = 1 AND earliest < ended.latest)))
      WHERE R.op = 'r')
WHERE choice = 1;

-- Pairs of a transaction that asks to commit and another that wrote one of its objects.
CREATE VIEW Rivals AS
SELECT asking.ta, asking.seq, other.ta AS rival
FROM R AS asking
CROSS JOIN H AS own ON own.ta = asking.ta AND own.op = 'w'
CROSS JOIN H AS other ON other.ob = own.ob AND other.op = 'w' AND other.ta <> asking.ta
WHERE asking.op = 'c';

-- The first committer wins.
CREATE VIEW Revoked AS
SELECT Rivals.ta, Rivals.seq, rival || ' ' || Rivals.ta AS cause
FROM Rivals
CROSS JOIN H AS began ON began.ta = Rivals.ta AND began.seq = 1
CROSS JOIN H AS ended ON ended.ta = rival AND ended.op = 'c'
WHERE ended.earliest > began.latest;

-- Everything else runs at once, except a commit whose older rival asks in the same iteration.
CREATE VIEW Schedule AS
SELECT ta, seq, ota, oseq FROM Reads
UNION ALL
SELECT ta, seq, NULL, NULL
FROM R
WHERE op <> 'r'
  AND ta NOT IN (SELECT ta FROM Rivals WHERE rival < ta AND rival IN (SELECT ta FROM R WHERE op = 'c'));

CREATE VIEW Irrelevant AS
SELECT ta FROM H WHERE op = 'a'
UNION ALL
SELECT ta FROM H WHERE op = 'c' AND latest < (SELECT tick FROM Horizon);
