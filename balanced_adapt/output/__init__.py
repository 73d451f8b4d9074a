"""Meshes in, UGRID in and out, and plots."""
