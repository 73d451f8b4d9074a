"""Gusto's shallow water, as a model that `adaptive_loop` can drive."""
