"""The other budget libraries, imported only once the network is closed to them."""

import sys

from harness import forbid_network

forbid_network()

try:
    import agentbudget
    import agentguard
    import shekel
    import tokencap
    from tokencap.backends.sqlite import SQLiteBackend
    from tokencap.core.types import BudgetKey
except ImportError as error:
    sys.exit(f'{error}; the benchmarks need: pip install ".[bench]"')

__all__ = ["BudgetKey", "SQLiteBackend", "agentbudget", "agentguard", "shekel", "tokencap"]
