"""Lays a patch of cells flat, in a square of size one, and lifts new cells back.

Each cell lies on one *sheet* of a chart. Where two sheets meet, the patch is cut open.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.geometry import sphere
from balanced_adapt.base.geometry.tensors import pulled_back
from balanced_adapt.base.pieces.exchange import Names
from balanced_adapt.base.pieces.piece import Piece

_APART = 8  # the distance between the faces of a `Cube`, in radii


def chart_of(piece: Piece, centre: np.ndarray | None = None) -> Chart:
    """No cut passes near the centre."""
    return (Cube if piece.radius else Unwrapping)(piece, centre)


class Chart(ABC):
    """Corners are shaped (cells, any, dimension), and ``sheets`` (cells, 2)."""

    def __init__(self, piece: Piece, sheets: np.ndarray) -> None:
        self.sheets = sheets
        x, y = self._laid(piece.corners, sheets).T
        self._origin = np.array([x.min(), y.min()])
        # Mmg's defaults assume a domain of size one. A power of two scales without rounding.
        self.scale = 2.0 ** np.ceil(np.log2(max(np.ptp(x), np.ptp(y))))
        periods = piece.periods[:2]
        self.periods = np.where(periods > 0, periods / self.scale, np.inf)
        """In the flat patch, and infinite where there is none."""

    def flat(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        return (self._laid(corners, sheets) - self._origin) / self.scale

    def lifted(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        return self._raised(corners * self.scale + self._origin, sheets)

    def flat_metric(self, tensors: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For a row of entries at each of these flat places."""
        return tensors * self.scale**2

    def lifted_metric(self, tensors: np.ndarray, places: np.ndarray) -> np.ndarray:
        return tensors / self.scale**2

    @abstractmethod
    def images(self, names: np.ndarray, flat_corners: np.ndarray) -> np.ndarray:
        """Names for the patch's corners, which differ across a cut."""

    @abstractmethod
    def shown(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flat places at which any of these points appear, and which point each is."""

    @abstractmethod
    def _laid(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _raised(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray: ...


class Unwrapping(Chart):
    """Each cell moves by whole periods, its sheet, so as to lie about the centre.

    A seam that passes near the centre is so closed, and the patch is cut open half a period away.
    """

    def __init__(self, piece: Piece, centre: np.ndarray | None) -> None:
        self._periods, sheets = piece.periods, np.zeros((len(piece), 2), int)
        if centre is not None:
            turns = (piece.centres() - centre) / np.where(piece.periods > 0, piece.periods, np.inf)
            sheets = np.round(turns).astype(int)
        super().__init__(piece, sheets)

    def images(self, names: np.ndarray, flat_corners: np.ndarray) -> np.ndarray:
        images = names
        for axis in np.flatnonzero(self._periods):
            places = flat_corners[..., axis] / self.periods[axis]
            least = Names(MPI.COMM_SELF, names).reduce(np.minimum, places)
            images = 2 * images + (places > least + 0.5)
        return images

    def shown(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.flat(points[:, None], np.zeros((len(points), 2)))[:, 0], np.arange(len(points))

    def _laid(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        return corners - (sheets * self._periods)[:, None]

    def _raised(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        return corners + (sheets * self._periods)[:, None]


class Cube(Chart):
    """Each cell goes along its rays onto a face of a cube, where great circles are straight.

    One face touches the sphere at the centre. The faces lie apart in three columns and two rows.
    """

    def __init__(self, piece: Piece, centre: np.ndarray | None) -> None:
        self._radius, centres = piece.radius, piece.centres()
        if centre is None:
            mean = centres.mean(axis=0)
            centre = mean if np.linalg.norm(mean) > piece.radius / 5 else centres[0]
        east, north = sphere.east_north(centre).T
        axes = np.array([east, north, np.cross(east, north)])
        # For each column and row, a face's two axes and its normal.
        self._faces = np.array(
            [[np.roll(axes, k, 0) * [[1], [side], [side]] for side in (1, -1)] for k in range(3)]
        )
        nearest = (centres @ self._faces[:, :, 2].reshape(6, 3).T).argmax(axis=1)
        super().__init__(piece, np.column_stack(np.divmod(nearest, 2)))

    def images(self, names: np.ndarray, flat_corners: np.ndarray) -> np.ndarray:
        return 6 * names + (self.sheets @ [2, 1])[:, None]

    def shown(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights = self._faces[:, :, 2] @ points.T
        *sheets, index = np.nonzero(heights > 0.26 * np.linalg.norm(points, axis=1))  # 75 degrees
        return self.flat(points[index, None], np.column_stack(sheets))[:, 0], index

    # Plain sums round alike wherever a vertex stands in an array, as matrix products need not.
    def _laid(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        along = (self._faces[*sheets.T][:, None] * corners[:, :, None]).sum(axis=-1)
        return self._radius * (along[..., :2] / along[..., 2:] + _APART * sheets[:, None])

    def _raised(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        x, y = np.moveaxis(corners / self._radius - _APART * sheets[:, None], -1, 0)[..., None]
        first, second, normal = self._faces[*sheets.T].swapaxes(0, 1)[:, :, None]
        return sphere.onto(x * first + y * second + normal, self._radius)

    def flat_metric(self, tensors: np.ndarray, places: np.ndarray) -> np.ndarray:
        axes, normal, on_face = self._seen_from(places)
        ray = (axes * on_face).sum(axis=1) + normal
        length = np.linalg.norm(ray, axis=0)
        lifting = (axes - ray[:, None] * on_face / length**2) / length
        return super().flat_metric(pulled_back(tensors.T, lifting).T, places)

    def lifted_metric(self, tensors: np.ndarray, places: np.ndarray) -> np.ndarray:
        axes, normal, on_face = self._seen_from(places)
        laying = (axes - normal[:, None] * on_face) * np.sqrt(1 + (on_face**2).sum(axis=0))
        return super().lifted_metric(pulled_back(tensors.T, laying.swapaxes(0, 1)).T, places)

    def _seen_from(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The axes (3, 2, places) and the normal of each one's face, and its radii along those."""
        radii = (places * self.scale + self._origin) / self._radius
        sheets = np.round(radii / _APART).astype(int)
        faces = self._faces[*sheets.T].T
        return faces[:, :2], faces[:, 2], (radii - _APART * sheets).T
