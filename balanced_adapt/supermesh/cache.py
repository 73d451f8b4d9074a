"""Keeps supermeshes for as long as their meshes live and stand still."""

from __future__ import annotations

import weakref
from typing import Any

from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem.cells import Cells
from .supermesh import Supermesh

_PAIRS = 4


class SupermeshCache:
    """The last few pairs of meshes. A pair goes as soon as either of its meshes does."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Supermesh, list[weakref.ref]]] = {}

    def get(self, donor: MeshGeometry, target: MeshGeometry) -> Supermesh:
        known = [entry[0] for entry in list(self._entries.values())]
        first = self._cells(donor, known)
        second = first if target is donor else self._cells(target, known)
        found = next(
            (each for each in known if each.donor is first and each.target is second), None
        )
        # Ranks collect garbage at different moments, so they must agree on what is still here.
        if donor.comm.allreduce(found is not None, MPI.LAND) and found is not None:
            return found
        supermesh = Supermesh(first, second)
        self._remember(supermesh, donor, target)
        return supermesh

    @staticmethod
    def _cells(mesh: MeshGeometry, known: list[Supermesh]) -> Cells:
        candidates = [cells for each in reversed(known) for cells in (each.donor, each.target)]
        newest = next((cells for cells in candidates if cells.mesh() is mesh), None)
        if mesh.comm.allreduce(newest is not None and newest.stands_still(mesh), MPI.LAND):
            assert newest is not None
            return newest
        PETSc.garbage_cleanup(mesh.comm)
        return Cells(mesh)

    def _remember(self, supermesh: Supermesh, *meshes: MeshGeometry) -> None:
        key, owner = id(supermesh), weakref.ref(self)

        def forget(_: Any) -> None:
            if (cache := owner()) is not None:
                cache._entries.pop(key, None)

        self._entries[key] = supermesh, [weakref.ref(mesh, forget) for mesh in meshes]
        for old in list(self._entries)[:-_PAIRS]:
            self._entries.pop(old, None)
