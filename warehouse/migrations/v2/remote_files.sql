-- What each file in a bucket held, so that one whose version is unchanged is not fetched again.
CREATE TABLE remote_files (url VARCHAR NOT NULL, version VARCHAR NOT NULL, sha256 VARCHAR NOT NULL);
