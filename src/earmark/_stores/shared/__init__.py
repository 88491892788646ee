"""What SQLite and Redis have in common: the stored format, and getting through outages."""
