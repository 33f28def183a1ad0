-- The cursor is '' where there is none.
ALTER TABLE cursors ADD COLUMN read_whole_at TIMESTAMP;   -- UTC: when every row was last read
ALTER TABLE cursors ADD COLUMN withdraw_before INTEGER;   -- rows that no load from this one on has held are gone

-- The rows that each SQL source's query gave when it was last read, to compare with the database's own sum of them.
CREATE TABLE query_rows (source VARCHAR NOT NULL, id VARCHAR, checksum BIGINT NOT NULL);
