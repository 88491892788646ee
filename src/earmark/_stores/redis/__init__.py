"""A ledger on a Redis server, decided by a Lua copy of the rules inside one script."""
