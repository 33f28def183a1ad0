-- Forecasts from past origins, before any correction. Every row can be made again from `records`.

CREATE TABLE past_forecasts (
    model VARCHAR NOT NULL,
    forecast_key VARCHAR NOT NULL,  -- a digest of the model's and the forecast's settings, and of the code
    origin DATE NOT NULL,
    record DOUBLE[] NOT NULL,       -- sums over the data known at the origin, which show when it is revised
    period_end DATE,                -- null where no forecast could be made; the rest are totals up to this day
    events DOUBLE,
    lower DOUBLE,
    upper DOUBLE,
    recent DOUBLE,                  -- at the last twelve months' rate, with no ageing
    naive DOUBLE,                   -- at the last twelve months' count
    cost DOUBLE,
    cost_lower DOUBLE,
    cost_upper DOUBLE,
    naive_cost DOUBLE
);
