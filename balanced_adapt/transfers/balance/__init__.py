"""Geostrophic balance: Coriolis, walls, potentials, and how each pair of elements is moved."""
