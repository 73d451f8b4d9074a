"""The Coriolis operator, walls, the Helmholtz decomposition, and diagnostics."""
