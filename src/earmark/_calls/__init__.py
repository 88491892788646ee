"""The path that a guarded call takes, and the ways onto it."""
