"""Object storage: files at a URL, and a lease on the one that is written in place."""
