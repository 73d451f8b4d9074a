"""A mesh that no rank holds whole, as plain arrays."""
