"""Meshes and depths in, runs and pictures out."""
