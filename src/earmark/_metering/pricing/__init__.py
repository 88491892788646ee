"""Rates, and the sums over them. Nothing here knows one provider API from another."""
