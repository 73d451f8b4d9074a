"""One file for each format of mesh, and what turns any of them into triangles in metres."""
