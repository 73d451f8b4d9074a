"""From a file's numbers for the bed to depths in metres."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import TransferError
from ..projection import is_geographic, unit_of
from ..remarks import Caution
from ..units import length_of

_DEEPEST = 12_000.0
_NO_DATA = np.array([9999, 9999.9, 9999.99, 9999.999, 32767, 32768, 65535, 99999, 999999])
# These are true depths too, but then there are others near them.
_NO_DATA_IF_ALONE = np.array([999, 999.9, 999.99, 999.999])


class DepthChoices(NamedTuple):
    """What the user says of the depths."""

    positive: str | None = None
    units: str | None = None
    floor: float = 1.0
    min_cover: float = 0.5
    water_level: float = 0.0


class Levels(NamedTuple):
    values: np.ndarray
    positive: str  # "down" or "up"
    units: str = ""

    def known(self) -> np.ndarray:
        """The values, with NaN for the customary marks of no data."""
        values = np.array(self.values, float)
        sizes = np.abs(values)
        large = sizes >= _NO_DATA_IF_ALONE[0]
        suspects = values[large]
        marked = _among(suspects, _NO_DATA) | (np.abs(suspects) > 1e8)
        for sign in (1, -1):
            doubtful = _among(suspects, _NO_DATA_IF_ALONE) & (sign * suspects > 0)
            # Nearby values vouch for a mark, unless it outnumbers them all.
            if doubtful.any() and (abs(sign * values - 1000) < 200).sum() < 2 * doubtful.sum():
                marked |= doubtful
        values[large] = np.where(marked, np.nan, suspects)
        return values

    def depths(self, choices: DepthChoices) -> np.ndarray:
        """In metres, positive down, and NaN where there are no data."""
        sign = {"down": 1, "up": -1}[choices.positive or self.positive]
        depths = self.known()
        depths *= sign * (length_of(choices.units or self.units, "--depth-units") or 1)
        depths[np.abs(depths) > _DEEPEST] = np.nan
        depths += choices.water_level
        return depths


def _among(values: np.ndarray, marks: np.ndarray) -> np.ndarray:
    return np.isin(np.abs(values).astype(np.float32), marks.astype(np.float32))


def doubt_of_feet(crs: str | None, scale: float, units: str, choices: DepthChoices) -> list[str]:
    unit = scale * (unit_of(crs) if crs and not is_geographic(crs) else 1)
    if units or choices.units or abs(unit - 0.3048) > 1e-3:
        return []
    return [Caution("x and y are in feet. If the depths are too, give --depth-units ft.")]


def check_wet(dry_share: float, deepest: float, positive: str, choices: DepthChoices) -> list[str]:
    """Refuse a sea that is land, or whose depths were read upside down."""
    other = "up" if (choices.positive or positive) == "down" else "down"
    finding = (
        f"{'all' if dry_share > 0.995 else f'{dry_share:.0%}'} of the mesh is land; give "
        f"--depth-positive {other} if the sign is wrong, --water-level for a lake or a river"
    )
    if dry_share > (0.995 if choices.positive else 0.9):
        raise TransferError(f"{finding}, or other depths with --depth")
    if deepest <= choices.floor:
        return [Caution(f"no depth is above the floor of {choices.floor:g} m, so the bed is flat.")]
    return [Caution(f"{finding}.")] if dry_share > 0.5 and not choices.positive else []
