"""State files, the regular grid and the time series, each written whole or not at all."""
