-- The tables that remember fits. They hold data only, so that any later release can read them.

CREATE TABLE stored_fits (
    fit_key VARCHAR NOT NULL,       -- a digest of everything that the fit was made from
    as_of DATE NOT NULL,            -- the earliest date for which it was made
    content BLOB NOT NULL           -- a zip of JSON and Arrow streams
);
CREATE TABLE fit_history (
    run_id VARCHAR NOT NULL,
    as_of DATE NOT NULL,
    model VARCHAR NOT NULL,
    "group" VARCHAR,
    settings_key VARCHAR NOT NULL,  -- a digest of the model's settings: only equal ones are comparable
    fit_key VARCHAR,
    status VARCHAR NOT NULL,
    reason VARCHAR,
    reused BOOLEAN NOT NULL
);
CREATE TABLE metric_history (
    run_id VARCHAR NOT NULL,
    as_of DATE NOT NULL,
    model VARCHAR NOT NULL,
    "group" VARCHAR,
    settings_key VARCHAR NOT NULL,
    fit_key VARCHAR NOT NULL,
    mode VARCHAR,
    metric VARCHAR NOT NULL,
    "at" DOUBLE,
    estimate DOUBLE,
    lower DOUBLE,
    upper DOUBLE,
    tracked BOOLEAN NOT NULL        -- a key metric, as against any other parameter
);
