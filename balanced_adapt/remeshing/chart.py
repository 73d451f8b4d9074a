"""Lays a patch of cells flat, in a square of size one, and lifts new cells back."""

from __future__ import annotations

import numpy as np

from ..pieces.piece import Piece


class Chart:
    """Each cell moves by whole periods, its ``sheet``, so as to lie about the ``centre``.

    A seam that passes near the centre is so closed, and the patch is cut open half a period away.
    """

    def __init__(self, piece: Piece, centre: np.ndarray | None = None) -> None:
        self._periods, self.sheets = piece.periods, np.zeros((len(piece), 2), int)
        if centre is not None:
            turns = (piece.centres() - centre) / np.where(piece.periods > 0, piece.periods, np.inf)
            self.sheets = np.round(turns).astype(int)
        x, y = (piece.corners - self._jumps(self.sheets)).T
        self._origin = np.array([x.min(), y.min()])
        # Mmg's defaults assume a domain of size one. A power of two scales without rounding.
        self.scale = 2.0 ** np.ceil(np.log2(max(np.ptp(x), np.ptp(y))))
        self.periods = np.where(piece.periods > 0, piece.periods / self.scale, np.inf)
        """In the flat patch, and infinite where there is none."""

    def _jumps(self, sheets: np.ndarray) -> np.ndarray:
        return (sheets * self._periods)[:, None]

    def flat(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        return (corners - self._jumps(sheets) - self._origin) / self.scale

    def lifted(self, corners: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        return corners * self.scale + self._origin + self._jumps(sheets)

    def flat_metric(self, tensors: np.ndarray) -> np.ndarray:
        return tensors * self.scale**2

    def lifted_metric(self, tensors: np.ndarray) -> np.ndarray:
        return tensors / self.scale**2
