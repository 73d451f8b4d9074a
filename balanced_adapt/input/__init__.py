"""Meshes and depths from files. `domain` and `depth` are collective; one rank does the rest."""
