"""Contracts: the config, the rows, the published tables and the expectation suites."""
