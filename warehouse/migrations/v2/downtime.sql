ALTER TABLE records ADD COLUMN restored_date DATE;
ALTER TABLE records ADD COLUMN downtime_hours DOUBLE;  -- infinite while the outage is open
ALTER TABLE records ADD COLUMN start_hour DOUBLE;      -- the time of day on `date`, where there is downtime

-- A column with the name of a new field was kept only as text. Its deliveries are read again in place, so that
-- the same rows in a later export are still known.
UPDATE loads SET mapping = 'before-downtime:' || mapping
WHERE status = 'loaded'
    AND source IN (SELECT source FROM record_columns WHERE key IN ('attr:downtimehours', 'attr:restoreddate'));
