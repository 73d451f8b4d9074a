"""One call of Mmg on one patch, in the process of `mmg_worker`."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.triangulation import Triangulation
from balanced_adapt.base.interrupts import broken_pipes_as_errors, stops_deferred

from .budget import GRADATION

_PROGRAM = Path(__file__).with_name("mmg_worker.py")
# Mmg takes 20 MB for even the smallest mesh. Kept between calls, that need not be paged in again.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}


class Settings(NamedTuple):
    max_cells: float
    options: Mapping[str, float] = {}  # Mmg's own, by which the user overrules ours

    @property
    def is_restricted(self) -> bool:
        """Whether the user has forbidden some kind of change."""
        return any(name.startswith("no") for name in self.options)


def run_mmg(
    mesh: Triangulation,
    metric: np.ndarray,
    frozen: tuple[np.ndarray, np.ndarray, np.ndarray],
    insert: bool,
    is_cut: bool,
    settings: Settings,
) -> tuple[Triangulation, np.ndarray, np.ndarray]:
    """The new mesh, the frozen vertex that each of its vertices is or else -1, and its metric.

    A row of ``metric`` is a tensor's three entries, or a size.
    ``frozen`` lists vertices, edges and cells. Without ``insert``, the others only move or swap.
    """
    fixed_vertices, frozen_edges, frozen_cells = frozen
    # Mmg gives small references of its own to edges that it finds, and those of edges to vertices.
    first_edge = mesh.cell_tags.max() + 101
    first_vertex = first_edge + mesh.edge_tags.max() + 1
    references = np.zeros(len(mesh.vertices), int)
    references[fixed_vertices] = first_vertex + fixed_vertices
    calls: list[tuple[str, tuple[Any, ...]]] = [
        ("set_mesh_size", (len(mesh.vertices), len(mesh.triangles), 0, len(mesh.edges))),
        ("set_vertices", (mesh.vertices, references)),
        ("set_triangles", (mesh.triangles.astype(np.int32), mesh.cell_tags + 1)),
        ("set_edges", (mesh.edges.astype(np.int32), mesh.edge_tags + first_edge)),
    ]
    marks = {
        "set_corners": fixed_vertices,
        "set_required_vertices": fixed_vertices,
        "set_required_edges": frozen_edges,
        "set_required_triangles": frozen_cells,
    }
    calls += [(name, (ids.astype(np.int32),)) for name, ids in marks.items() if len(ids)]
    field = "tensor" if metric.shape[1] == 3 else "metric"
    calls.append(("set_field", (field, np.ascontiguousarray(metric))))
    options = {"verbose": -1, "hausd": 1.0, "hgrad": GRADATION, "noinsert": int(not insert)}
    # Mmg would split each edge from coast to coast, and so make slivers in every creek. Across a
    # cut it must, or two patches might both have that edge.
    options["nofem"] = int(not is_cut)
    # No estimate of the cells is safe for every metric, so Mmg's memory is limited as well.
    megabytes = 50 + max(settings.max_cells, len(mesh.triangles)) // 1000
    if megabytes < os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**21:
        options["mem"] = int(megabytes)  # otherwise Mmg's own limit, half the machine's, is lower
    if "nosurf" not in settings.options:
        options |= {"nosizreq": 1, "hgradreq": -1}  # or fixed vertices would impose their own sizes
    answer = worker(calls, options | dict(settings.options), field)
    if isinstance(answer, str):
        raise failure(answer)

    (vertices, references), (triangles, regions), (edges, kinds), metric = answer
    ours, origins = kinds >= first_edge, np.maximum(references - first_vertex, -1)
    new = Triangulation(vertices, triangles, regions - 1, edges[ours], kinds[ours] - first_edge)
    areas, kept = new.signed_areas(), np.flatnonzero(origins >= 0)
    if areas.min() <= 0 or not (
        np.array_equal(np.sort(origins[kept]), fixed_vertices)
        and abs(vertices[kept] - mesh.vertices[origins[kept]]).max(initial=0) < 1e-14
        and abs(areas.sum() / mesh.signed_areas().sum() - 1) < 1e-9
    ):
        raise failure("it folded a cell or moved the coast")
    return new, origins, metric.reshape(len(vertices), -1)


def failure(cause: str) -> TransferError:
    return TransferError(
        f"Mmg could not remesh: {cause}. Try a smoother metric, or a mesh without slivers."
    )


class Worker:
    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()
        atexit.register(self.stop)

    def __call__(self, *job: Any) -> Any:
        """What `mmg_worker.remeshed` gives for these arguments."""
        with self._lock, broken_pipes_as_errors():
            try:
                if self._process is None or self._process.poll() is not None:
                    self._start()
                self._send(job)
                return pickle.load(self._process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                status = self.stop()
                return f"its process ended, with status {status}" if status else str(error)
            except BaseException:  # such as Ctrl-C, after which the answer would go to the next job
                self.stop()
                raise

    def _start(self) -> None:
        self.stop()
        with stops_deferred():
            self._process = subprocess.Popen(
                [sys.executable, "-P", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ENVIRONMENT,
            )
        self._send(sys.path)

    def _send(self, message: Any) -> None:
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        for pipe in (process.stdin, process.stdout):
            with broken_pipes_as_errors(), suppress(OSError):
                pipe.close()
        return process.wait()


worker = Worker()
