"""Budgets and loop detection, as objects that users hold."""
