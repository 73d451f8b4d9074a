"""Linear rotating shallow water, and the built-in cases."""
