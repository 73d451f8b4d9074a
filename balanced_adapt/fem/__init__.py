"""One mesh as arrays: cells, spaces, assembly and solvers."""
