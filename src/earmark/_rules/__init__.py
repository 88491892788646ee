"""The rules: no I/O, no locks, and time is an argument."""
