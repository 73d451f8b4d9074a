"""From a curvature to the metric that resolves it, within the user's cells and sizes."""

from typing import NamedTuple

import numpy as np
from firedrake import Function, TensorFunctionSpace, VectorFunctionSpace
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.parameters import positive
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import store
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import differs

from .curvature import Curvature, composed, principal
from .metric import UNIT_AREA, BudgetedMetric
from .sizes import Size, eigenvalue_bounds

# Curvature below these shares of the mean counts as flat. A forecast says where the flow will go,
# and so needs fewer cells in reserve.
FLAT, FLAT_AHEAD = 0.01, 0.001
_FINEST = 1000  # the uniform size over the smallest size, unless min_size is given
_NOTICEABLE = 1.01
NO_BOUND = 1e100


class Wishes(NamedTuple):
    """What the user asks of a mesh, beside resolving its fields."""

    cells: float
    max_aspect: float = 4.0
    cap_wall_cells: bool = True
    min_size: Size = None
    max_size: Size = None
    needed_size: Size = None  # the model's own limit, like max_size

    @property
    def sizes(self) -> tuple[Size, Size, Size]:
        return self.min_size, self.max_size, self.needed_size


class Shaper:
    """Makes the metric for a curvature. It checks the wishes first, before any run ahead."""

    @no_annotations
    def __init__(self, cells: Cells, wishes: Wishes) -> None:
        self.curvature, self._wishes = Curvature(cells), wishes
        self._wanted = positive("cells", wishes.cells)
        self._stretch = np.clip(positive("max_aspect", wishes.max_aspect), 1, 1e9) ** 2
        self._least, greatest = eigenvalue_bounds(cells, *wishes.sizes)
        finest = _FINEST**2 * self._wanted * UNIT_AREA / self.curvature.area
        self._given = np.minimum(greatest, NO_BOUND)  # remesh holds to no size but the user's
        self._greatest = np.where(np.isinf(greatest), np.maximum(finest, self._least), greatest)

    def of_squares(self, squares: np.ndarray, flat: float = FLAT) -> Function:
        """From `Tally.relative`."""
        sizes, axes = principal(squares)
        return self.metric(np.sqrt(abs(sizes)), axes, 1e-3 / self.curvature.area, flat)

    def metric(
        self, sizes: np.ndarray, axes: np.ndarray, rounding: float, flat: float = FLAT
    ) -> Function:
        """From the Hessian's eigenvalues, made positive, and its eigenvectors."""
        cells, patches = self.curvature.cells, self.curvature.patches
        flat *= cells.total(patches * sizes.max(axis=1)) / self.curvature.area
        sizes = sizes / (flat + rounding or 1.0) + 1
        largest = sizes.max(axis=1, keepdims=True)
        weight = np.maximum(sizes, largest / self._stretch).prod(axis=1, keepdims=True) ** (-1 / 6)
        sizes = np.maximum(sizes, largest / self._stretches()[:, None]) * weight

        has_limits = any(each is not None for each in self._wishes.sizes)
        excess = self._excess() if has_limits else 0.0
        sizes, fits = self._within_budget(sizes, excess)
        # Where the sizes alone set the number of cells, there is none for remesh to hold to.
        kind = BudgetedMetric if fits else Function
        metric = kind(TensorFunctionSpace(cells.mesh(), "CG", 1), name="metric")
        store(metric, self.curvature.tangents.completed(composed(sizes, axes)))
        if has_limits:
            metric.bounds = Function(VectorFunctionSpace(cells.mesh(), "CG", 1, dim=2))
            metric.cells = self._wanted
            store(metric.bounds, np.array([self._least, self._given]))
        return metric

    def _stretches(self) -> np.ndarray:
        vertices = self.curvature.vertices
        limit = np.full(vertices.size, self._stretch)
        if self._wishes.cap_wall_cells:
            marks = np.zeros(vertices.ids.shape)
            marks[Boundary.of(self.curvature.cells).nodes(1)] = 1
            limit[vertices.add(marks) > 0] = 1
        return limit

    def _count(self, densities: np.ndarray) -> float:
        return self.curvature.cells.total(self.curvature.patches * densities) / UNIT_AREA

    def _excess(self) -> float:
        """Mmg lets the size vary linearly across a cell, where the integral has the density do."""
        cells = self.curvature.cells
        with np.errstate(divide="ignore"):
            widths = (self.curvature.vertices.gather(self._least) ** -0.5).mean(axis=0)
        return self._count(self._least) - cells.total(cells.area / widths**2) / UNIT_AREA

    def _within_budget(self, sizes: np.ndarray, excess: float) -> tuple[np.ndarray, bool]:
        """The bounded multiple of these with the right integral, and whether there is one."""

        def bounded(scale: float) -> np.ndarray:
            return np.clip(scale * sizes, self._least[:, None], self._greatest[:, None])

        def count(scale: float) -> float:
            return self._count(np.sqrt(bounded(scale).prod(axis=1))) - excess

        wanted, comm = self._wanted, self.curvature.cells.comm
        scale = (wanted + excess) / self._count(np.sqrt(sizes.prod(axis=1)))
        if not differs(comm, bounded(scale), scale * sizes):
            return bounded(scale), True
        low, high = scale / _FINEST**4, scale * _FINEST**4
        asked = f"and {wanted:,.0f} were asked for. The size holds"
        if (least := count(low)) > _NOTICEABLE * wanted:
            what = "max_size" if self._wishes.max_size is not None else "The model's needed_size"
            warn(comm, f"{what} needs {least:,.0f} cells, {asked}. Ask for more, or raise it.")
        if (most := count(high)) * _NOTICEABLE < wanted:
            warn(comm, f"min_size allows {most:,.0f} cells, {asked}. Ask for fewer, or lower it.")
        for _ in range(20):
            scale = np.sqrt(low * high)
            low, high = (scale, high) if count(scale) < wanted else (low, scale)
        return bounded(scale), least / _NOTICEABLE <= wanted <= most * _NOTICEABLE
