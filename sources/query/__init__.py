"""Rows from a SQL query, through SQLAlchemy. The database's URL never appears in a message or a traceback."""
