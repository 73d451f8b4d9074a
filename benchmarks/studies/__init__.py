"""Longer comparisons behind docs/results.md and docs/hosts.md."""
