"""Mesh-to-mesh transfer that keeps geostrophic balance."""
