CREATE TABLE meta (key VARCHAR NOT NULL, value VARCHAR NOT NULL);

-- The ledger: one row a delivery. A higher load_id is a later delivery.
CREATE TABLE loads (
    load_id INTEGER NOT NULL,
    source VARCHAR NOT NULL,
    origin VARCHAR NOT NULL,      -- file | frame | query | source (a fault of the whole source)
    file VARCHAR NOT NULL,
    sha256 VARCHAR,
    modified DOUBLE,              -- the file's time, in seconds since 1970
    mapping VARCHAR,              -- a digest of the settings under which it was read
    status VARCHAR NOT NULL,      -- loaded | duplicate | refused | outdated
    reason VARCHAR,
    header VARCHAR[] NOT NULL,
    fields VARCHAR[] NOT NULL,
    notes VARCHAR[] NOT NULL,
    read BIGINT NOT NULL,
    ignored BIGINT NOT NULL,
    repeated BIGINT NOT NULL,     -- rows that an earlier delivery had brought
    loaded_at TIMESTAMP NOT NULL  -- UTC
);

-- Each distinct row ever delivered, once. Meters and the user's own columns are added as record_columns says.
CREATE TABLE records (
    record_id BIGINT NOT NULL,
    source VARCHAR NOT NULL,
    is_unit BOOLEAN NOT NULL,
    load_id INTEGER NOT NULL,     -- the delivery that first brought it, and its row there
    "row" BIGINT NOT NULL,
    last_load INTEGER NOT NULL,   -- the latest delivery that held it, and its row there
    last_row BIGINT NOT NULL,
    copy INTEGER NOT NULL,        -- 2 for the second of two equal rows with no id, and so on
    event_id VARCHAR,
    unit_id VARCHAR,
    in_service_date DATE,
    retired_date DATE,
    date DATE,
    reported_date DATE,
    after_date DATE,
    action VARCHAR,
    component VARCHAR,
    position VARCHAR,
    mode VARCHAR,
    cost DOUBLE,
    quantity DOUBLE,
    raw VARCHAR,
    problem VARCHAR,              -- the gate's objection

    -- Derived from all the rows above, and revised as more arrive.
    written_id VARCHAR,           -- the unit_id as delivered, where it differs by leading zeros
    unit_fault VARCHAR,
    meter_fault VARCHAR,
    withdrawn BOOLEAN NOT NULL DEFAULT false,
    replaced BOOLEAN NOT NULL DEFAULT false,
    replaced_on DATE              -- when the version that replaced it was reported
);

CREATE TABLE record_columns (
    stored VARCHAR NOT NULL,      -- the column of records
    key VARCHAR NOT NULL,         -- meter:<name>, entry:<name> or attr:<header without case and spaces>
    source VARCHAR NOT NULL,
    label VARCHAR NOT NULL        -- as the source writes it
);

-- The faulty rows of deliveries that stand refused.
CREATE TABLE refused_rows (load_id INTEGER NOT NULL, "row" BIGINT NOT NULL, reason VARCHAR NOT NULL, raw VARCHAR);

CREATE TABLE expectations (
    load_id INTEGER NOT NULL,
    expectation VARCHAR,
    "column" VARCHAR,
    success BOOLEAN,
    checked BIGINT,
    unexpected BIGINT
);

CREATE TABLE cursors (source VARCHAR NOT NULL, query VARCHAR NOT NULL, cursor VARCHAR NOT NULL);
