-- Times are seconds since 1970. Stages count from 0; runs and attempts from 1.

CREATE TABLE studies (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    file_name TEXT NOT NULL,
    text TEXT NOT NULL,
    phase TEXT NOT NULL,
    message TEXT NOT NULL
) STRICT;

CREATE TABLE files (
    study INTEGER NOT NULL REFERENCES studies ON DELETE CASCADE,
    path TEXT NOT NULL,
    executable INTEGER NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (study, path)
) STRICT;

CREATE TABLE stages (
    study INTEGER NOT NULL REFERENCES studies ON DELETE CASCADE,
    stage INTEGER NOT NULL,
    memory TEXT NOT NULL,   -- JSON: what the planner carries between decisions
    conclusion TEXT,        -- JSON, once the stage has finished
    PRIMARY KEY (study, stage)
) STRICT;

CREATE TABLE decisions (
    study INTEGER NOT NULL REFERENCES studies ON DELETE CASCADE,
    stage INTEGER NOT NULL,
    progress TEXT NOT NULL  -- JSON
) STRICT;

CREATE TABLE runs (
    study INTEGER NOT NULL REFERENCES studies ON DELETE CASCADE,
    run INTEGER NOT NULL,
    stage INTEGER NOT NULL,
    seed INTEGER NOT NULL,
    point TEXT NOT NULL,    -- JSON array, in the parameters' order and units
    ended INTEGER,          -- how many of the study's runs ended before it; NULL while open
    succeeded INTEGER,
    outputs TEXT,           -- JSON object by name; null where the value was unusable
    by_hand INTEGER NOT NULL DEFAULT 0,     -- suggested or told, and so given to no worker
    withdrawn INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (study, run)
) STRICT;

CREATE TABLE attempts (
    study INTEGER NOT NULL REFERENCES studies ON DELETE CASCADE,
    run INTEGER NOT NULL,
    attempt INTEGER NOT NULL,
    worker TEXT NOT NULL,
    started REAL NOT NULL,
    finished REAL,
    outcome TEXT,           -- succeeded, failed or abandoned; NULL while with a worker
    seconds REAL,           -- the simulator's own time
    message TEXT NOT NULL DEFAULT '',
    log TEXT NOT NULL DEFAULT '',
    folder TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (study, run, attempt)
) STRICT;
