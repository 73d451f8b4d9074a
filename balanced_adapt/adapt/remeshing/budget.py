"""The cells that Mmg will make for a metric, at any scale."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from balanced_adapt.base.geometry.tensors import packed
from balanced_adapt.base.parallel import extremes
from balanced_adapt.base.pieces.exchange import Names
from balanced_adapt.base.pieces.piece import Piece

from ..metrics.metric import expected_cells
from .lengths import squared_sides

GRADATION = 1.5
_LEAST_SCALE = 0.05  # below this, nothing would be left of what the metric asks for
_LEEWAY = 2.0  # how far the longest side of a cell of Mmg's may be from the size asked for


class Budget:
    """A metric's eigenvalues at the distinct ``vertices``. Everything but those is collective.

    They stay within the user's ``bounds``, and above the ``floor`` that the coast sets.
    """

    def __init__(
        self,
        piece: Piece,
        vertices: Names,
        sizes: np.ndarray,
        bounds: np.ndarray,
        floor: np.ndarray,
    ) -> None:
        self._piece, self._sizes, self._areas = piece, sizes, piece.areas()
        self._corners = np.ascontiguousarray(vertices.index.T)
        self._least, self._greatest = bounds.T
        self._floor = np.maximum(floor, self._least)
        self._graded = _graded(piece, vertices, self._floor)
        self.has_max_size = bool(piece.comm.allreduce(int(self._least.any())))

    def _total(self, cells: np.ndarray) -> float:
        """Without its last digits, which differ with the number of ranks."""
        return float(np.float32(self._piece.comm.allreduce(cells.sum())))

    def _scaled(self, scale: float, floor: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(scale * self._sizes.T, self._greatest), floor)

    def eigenvalues(self, scale: float) -> np.ndarray:
        return self._scaled(scale, self._floor).T

    def cells(self, scale: float) -> float:
        small, large = self._scaled(scale, self._graded)
        return self._total(expected_cells(self._areas, np.sqrt(small * large)[self._corners]))

    def forced_below_min_size(self) -> float:
        """The least size that the floor asks for where it overrules the bounds, or zero."""
        overruling = self._floor[self._floor > _LEEWAY**2 * self._greatest]
        return float(abs(extremes(self._piece.comm, overruling)[1]) ** -0.5)

    def is_in_bounds(self) -> bool:
        """Whether the present cells heed the user's sizes as well as Mmg's would."""
        identity = packed(np.eye(self._piece.dimension))
        identity = np.broadcast_to(identity, (len(self._piece), 3, len(identity)))
        longest = squared_sides(self._piece.corners, identity).max(axis=0)
        least = self._least[self._corners].min(axis=0)
        greatest = np.maximum(self._greatest, self._graded)[self._corners].max(axis=0)
        heeds = (longest * least < _LEEWAY**2) & (longest * greatest > _LEEWAY**-2)
        return not self._total(~heeds)

    def scale_for(self, cells: float) -> float:
        low, high = _LEAST_SCALE, 1 / _LEAST_SCALE
        if self.cells(low) >= cells:
            return low
        for _ in range(10):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self.cells(middle) < cells else (low, middle)
        return float(np.sqrt(low * high))


def _graded(piece: Piece, vertices: Names, floor: np.ndarray) -> np.ndarray:
    """The floor once Mmg has let the small cells at the coast grow away from it."""
    widths, count = floor**-0.5, len(floor)
    least, greatest = extremes(piece.comm, widths)
    if least == greatest:
        return floor
    # Anticlockwise cells list no side twice in one direction, which the graph would sum.
    ends = np.arange(len(piece))[:, None, None], piece.upright()[:, [[0, 1], [1, 2], [2, 0]]]
    sides, points = vertices.index[ends].reshape(-1, 2), piece.corners[ends]
    growth = np.log(GRADATION) * np.linalg.norm(points[:, :, 1] - points[:, :, 0], axis=2).ravel()
    sources = np.flatnonzero(widths < greatest)
    while piece.comm.allreduce(len(sources)):
        # One more node, linked to each source by that one's width, is the start of all paths.
        links = np.vstack([sides, np.column_stack([np.full(len(sources), count), sources])])
        graph = coo_array((np.append(growth, widths[sources]), tuple(links.T)), [count + 1] * 2)
        own = np.minimum(widths, dijkstra(graph.tocsr(), False, count)[:-1])
        widths = vertices.agreed(np.minimum, own)
        sources = np.flatnonzero(widths < own)
    return widths**-2
