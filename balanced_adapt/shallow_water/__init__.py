"""Linear rotating shallow water."""
