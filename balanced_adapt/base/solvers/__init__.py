"""Sparse systems: their assembly, PETSc's solvers, and a factorisation of our own."""
