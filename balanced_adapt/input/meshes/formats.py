"""The formats of mesh. The first that recognises a file reads it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ..probe import Format
from .checkpoint import is_checkpoint, read_checkpoint
from .fort14 import is_fort14, read_fort14
from .fvcom import is_fvcom, read_fvcom
from .gmsh import is_gmsh, read_gmsh
from .mike import is_mike, read_mike
from .raw_mesh import RawMesh
from .selafin import is_selafin, read_selafin
from .sms import is_sms, read_sms
from .ugrid import is_netcdf, read_ugrid

MESH_FORMATS: list[Format[Callable[[Path, int], RawMesh]]] = [
    Format("Firedrake checkpoint", is_checkpoint, read_checkpoint),
    Format("FVCOM", is_fvcom, read_fvcom),
    Format("UGRID", is_netcdf, read_ugrid),
    Format("Selafin", is_selafin, read_selafin),
    Format("Gmsh", is_gmsh, read_gmsh),
    Format("SMS 2dm", is_sms, read_sms),
    Format("MIKE", is_mike, read_mike),
    Format("ADCIRC or SCHISM", is_fort14, read_fort14),
]
