"""The transfer operators: their common base, and one short file for each strategy."""
