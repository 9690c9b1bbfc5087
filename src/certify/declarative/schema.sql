PRAGMA journal_mode = OFF;
-- Large intermediate results spill to a file instead of growing in memory.
PRAGMA temp_store = FILE;

CREATE TABLE R (
    ta INTEGER NOT NULL, seq INTEGER NOT NULL, op TEXT NOT NULL, ob TEXT,
    PRIMARY KEY (ta, seq)
) WITHOUT ROWID;

CREATE TABLE E (
    id INTEGER PRIMARY KEY, ta INTEGER NOT NULL, seq INTEGER NOT NULL, op TEXT NOT NULL, ob TEXT,
    ota INTEGER, oseq INTEGER, earliest INTEGER NOT NULL, latest INTEGER NOT NULL
);

CREATE TABLE H (
    id INTEGER PRIMARY KEY, ta INTEGER NOT NULL, seq INTEGER NOT NULL, op TEXT NOT NULL, ob TEXT,
    ota INTEGER, oseq INTEGER, earliest INTEGER NOT NULL, latest INTEGER NOT NULL
);
CREATE UNIQUE INDEX H_by_transaction ON H (ta, seq);
CREATE INDEX H_by_time ON H (op, latest);
CREATE INDEX H_by_object ON H (ob) WHERE ob IS NOT NULL;

CREATE TABLE Conflicts (
    tout INTEGER NOT NULL, tin INTEGER NOT NULL, kind TEXT NOT NULL,
    PRIMARY KEY (tout, tin)
) WITHOUT ROWID;
CREATE INDEX Conflicts_by_target ON Conflicts (tin);

CREATE TABLE Horizon (tick INTEGER NOT NULL);
INSERT INTO Horizon VALUES (0);

-- The statistics of a busy scheduler, so that the planner starts from R and never scans H for want of knowing better.
ANALYZE;
DELETE FROM sqlite_stat1;
INSERT INTO sqlite_stat1 VALUES
    ('R', 'R', '4 1 1'),
    ('H', 'H_by_transaction', '1000000 3 1'),
    ('H', 'H_by_time', '1000000 300000 1'),
    ('H', 'H_by_object', '1000000 10'),
    ('Conflicts', 'Conflicts', '1000000 2 1'),
    ('Conflicts', 'Conflicts_by_target', '1000000 2'),
    ('Horizon', NULL, '1');
ANALYZE sqlite_schema;
