"""A ledger in a SQLite file, decided by the Python rules inside one transaction."""
