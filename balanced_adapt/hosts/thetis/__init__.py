"""Thetis: carries a `FlowSolver2d`, with its state and its output, from one mesh to the next."""
