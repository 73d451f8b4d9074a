"""What the rest stands on: meshes as arrays, solvers, and communication."""
