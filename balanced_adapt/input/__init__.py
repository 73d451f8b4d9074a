"""Meshes and depths from files. Only `domain` and `depth` need Firedrake or MPI."""

from .depths.table import read_depth_points
from .meshes.fort14 import LAND_TAG
from .meshes.mesh_file import MeshFile, read_mesh_file
from .projection import coriolis_parameter

__all__ = ["LAND_TAG", "MeshFile", "coriolis_parameter", "read_depth_points", "read_mesh_file"]
