"""The tables and columns that format 3 has added, written once for both databases.

Some are reserved for child runs, limits and schedules, and stay empty. They are here so that those
features need no further migration.
"""

from __future__ import annotations

import re

from .backend import QUEUE

FORMAT = 3

# The new columns of the table "runs". The older ones are in each database's own ``schema.py``,
# which also fills in the types, such as {real}.
RUN_COLUMNS_OF_FORMAT_3 = [
    "lease_seconds {real} NOT NULL DEFAULT 30",  # The length of lease that the owner asked for.
    "stalls {integer} NOT NULL DEFAULT 0",  # Claims in a row that have got no further.
    "refusals {integer} NOT NULL DEFAULT 0",  # Claims that could not load it, since its last step.
    "next_try {real}",  # When to try again to load the run. A refused run has no "due".
    "refused_since {real}",  # When the first of those "refusals" was.
    "setback {text}",  # What went wrong in the last claim.
    "repair {text}",  # JSON: what an operator has asked the next owner to do first.
    "checkpoints {integer} NOT NULL DEFAULT 0",  # How many it keeps.
    "last_checkpoint {integer} NOT NULL DEFAULT 0",
    "forked_from {text}",  # JSON: the run id and the step that ``fork`` was given.
    "pause_requested {real}",
    "in_flight {text}",  # JSON: the steps that are running, and since when.
    # ``output.py`` explains these five.
    "dropped_output {integer} NOT NULL DEFAULT 0",
    "settled_output {integer} NOT NULL DEFAULT 0",
    "last_output {integer} NOT NULL DEFAULT 0",
    "output_bytes {integer} NOT NULL DEFAULT 0",
    "open_output {text}",
    # The rest are reserved.
    "priority {real} NOT NULL DEFAULT 0",
    "parent {integer}",
    "parent_step {text}",  # The key of the parent's step that has started the run.
    "schedule {text}",
]

# Both databases run this script after they have the tables of format 2 and the columns above.
ADDITIONS = f"""
CREATE INDEX runs_due_by_queue ON runs (({QUEUE}), due) WHERE due IS NOT NULL;
CREATE INDEX runs_refused ON runs (workflow, next_try, due, refused_since)
    WHERE next_try IS NOT NULL;
CREATE INDEX runs_refused_by_queue ON runs (({QUEUE}), next_try) WHERE next_try IS NOT NULL;
CREATE INDEX runs_with_signals ON runs (workflow, shape) WHERE inbox > 0;
CREATE INDEX runs_by_status_and_workflow ON runs (status, workflow, run_id);
CREATE INDEX runs_with_failures ON runs (run_id) WHERE failure IS NOT NULL;
CREATE UNIQUE INDEX runs_by_parent ON runs (parent, parent_step) WHERE parent IS NOT NULL;

ALTER TABLE history ADD COLUMN kind {{text}};
ALTER TABLE history ADD COLUMN step {{integer}};
ALTER TABLE waits ADD COLUMN expect {{bytes}};
ALTER TABLE signals ADD COLUMN key_digest {{bytes}};

CREATE TABLE workers (
    name {{text}} PRIMARY KEY,
    started {{real}} NOT NULL,
    alive_until {{real}} NOT NULL,
    concurrency {{integer}} NOT NULL,
    load {{integer}} NOT NULL,
    offers {{text}} NOT NULL  -- JSON: for each workflow, the fields of a WorkflowCode.
);

CREATE TABLE signals_set_aside (  -- Those whose payload no wait could read.
    run {{integer}} NOT NULL,
    number {{integer}} NOT NULL,
    name {{bytes}} NOT NULL,
    sent {{real}} NOT NULL,
    payload {{bytes}} NOT NULL,
    PRIMARY KEY (run, number)
);

CREATE TABLE output (
    run {{integer}} NOT NULL,
    number {{integer}} NOT NULL,
    bytes_before {{integer}} NOT NULL,  -- The size of all of the run's earlier events.
    kind {{text}} NOT NULL,
    step {{bytes}} NOT NULL,  -- The attempt at a step that has yielded it.
    value {{bytes}} NOT NULL,
    PRIMARY KEY (run, number)
);

CREATE TABLE checkpoints (  -- See ``checkpoints.py``.
    run {{integer}} NOT NULL,
    number {{integer}} NOT NULL,
    steps {{integer}} NOT NULL,
    shape {{text}},
    parts_checksum {{integer}} NOT NULL,
    checksum {{integer}} NOT NULL,
    document {{bytes}} NOT NULL,
    PRIMARY KEY (run, number)
);

CREATE TABLE checkpoint_parts (  -- What a part held at a checkpoint, if it changed after that.
    run {{integer}} NOT NULL,
    number {{integer}} NOT NULL,
    key {{bytes}} NOT NULL,
    checksum {{integer}},
    body {{bytes}},  -- NULL if the part did not exist.
    PRIMARY KEY (run, number, key)
);

CREATE TABLE limits (  -- Reserved, as are the tables below. A key's row is locked to admit a body.
    key {{text}} PRIMARY KEY,
    concurrency {{integer}},
    rate {{integer}},
    per {{real}} NOT NULL
);

CREATE TABLE limit_entries (
    run {{integer}} NOT NULL,
    entry {{text}} NOT NULL,  -- One entry into a LIMIT. A run may have several.
    key {{text}} NOT NULL,
    queued {{real}} NOT NULL,
    admitted {{real}},
    freed {{real}},  -- The row stays for as long as it counts towards a rate.
    PRIMARY KEY (run, entry)
);
CREATE INDEX limit_entries_by_key ON limit_entries (key, admitted, queued);

CREATE TABLE schedules (
    name {{text}} PRIMARY KEY,
    workflow {{text}} NOT NULL,
    definition {{text}} NOT NULL,  -- JSON: the expression, the zone and the policies.
    paused {{real}},
    next_tick {{real}}
);

CREATE TABLE schedule_ticks (
    schedule {{text}} NOT NULL,
    tick {{real}} NOT NULL,
    outcome {{text}} NOT NULL,
    run_id {{text}},
    PRIMARY KEY (schedule, tick)
)"""

TABLES_OF_FORMAT_3 = re.findall(r"CREATE TABLE (\w+)", ADDITIONS)
