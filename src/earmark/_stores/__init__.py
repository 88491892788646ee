"""Where ledgers are kept: in memory, in SQLite or in Redis."""
