"""Files, frames and SQL queries to canonical rows."""
