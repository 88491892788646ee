"""Threads, event loops, forks and logging. It knows nothing of budgets."""
