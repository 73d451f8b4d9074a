"""Points, polygons, triangulations and the reference triangle, without Firedrake."""
