"""From a file's numbers for the bed to depths in metres."""

from typing import NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError

from .projection import is_geographic, unit_of
from .units import DEPTH_UNITS, length_of

_DEEPEST = 12_000.0
NO_FLOOR = -_DEEPEST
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

    @property
    def highest_land(self) -> float:
        """The least depth that counts in a mean. Higher land would fill in the water beside it."""
        return min(self.floor, 0.0)


class BedValues(NamedTuple):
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
        depths *= sign * (length_of(choices.units or self.units, DEPTH_UNITS) or 1)
        depths[np.abs(depths) > _DEEPEST] = np.nan
        depths += choices.water_level
        return depths


def _among(values: np.ndarray, marks: np.ndarray) -> np.ndarray:
    return np.isin(np.abs(values).astype(np.float32), marks.astype(np.float32))


def check_feet(crs: str | None, scale: float, units: str, choices: DepthChoices) -> None:
    unit = scale * (unit_of(crs) if crs and not is_geographic(crs) else 1)
    if abs(unit - 0.3048) < 1e-3 and not (units or choices.units):
        raise TransferError(
            f"has x and y in feet, so its depths may be in ft or in m; give {DEPTH_UNITS}"
        )


def check_wet(dry_share: float, deepest: float, positive: str, choices: DepthChoices) -> None:
    """Refuse a sea that is land, or whose depths may have been read upside down."""
    if dry_share > (0.995 if choices.positive else 0.5):
        other = "up" if (choices.positive or positive) == "down" else "down"
        confirm = "" if choices.positive else f' (positive="{positive}" if it is right)'
        raise TransferError(
            f"{'all' if dry_share > 0.995 else f'{dry_share:.0%}'} of the mesh is land; give "
            f'positive="{other}" if the sign is wrong{confirm}, water_level= for a lake or a '
            "river, or give other depths"
        )
    if deepest <= choices.floor:
        raise TransferError(
            f"has no depth beyond the floor of {choices.floor:g} m; lower min_depth, or give "
            f"{DEPTH_UNITS}"
        )
