"""Longer comparisons behind docs/results.md."""
