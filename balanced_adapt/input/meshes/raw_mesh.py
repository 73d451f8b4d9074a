"""What each format's reader returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...fem.triangulation import Triangulation


@dataclass(frozen=True)
class RawMesh:
    """A mesh as its file has it: not yet checked or projected, and with any unused vertices."""

    triangulation: Triangulation
    in_degrees: bool | None  # None where the file does not say
    depth: np.ndarray | None = None
    open_boundaries: tuple[int, ...] = ()
    crs: str | None = None
