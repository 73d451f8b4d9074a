"""Units of length, as files spell them."""

import re

from balanced_adapt.base.errors import TransferError

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"(us ?)(survey )?(ft|f(oo|ee)t)|(ft|f(oo|ee)t) ?us": 1200 / 3937,
    r"(international )?(ft|f(oo|ee)t)": 0.3048,
    r"fm|ftm|fathoms?": 1.8288,
    r"nmi|nautical miles?": 1852.0,
    r"mi|miles?": 1609.344,
}
MESH_UNITS, DEPTH_UNITS = "read_mesh(units=)", "read_depth(units=)"
_NO_UNIT = ("", "1", "-", "none", "unknown", "unspecified")


def metres_in(label: str) -> float | None:
    """The length of the unit that starts the label, as in "m below datum"; None if none does."""
    words = re.sub(r"[\s_-]+", " ", label.lower()).strip(" ([")
    factor, unit = re.fullmatch(r"(?:(\d+\.?\d*) ?)?(.*)", words).groups()  # type: ignore[union-attr]
    for pattern, metres in _METRES.items():
        if re.match(rf"({pattern})(?![a-z/^*\d]| ?s\b)", unit):
            return float(factor or 1) * metres
    return None


def length_of(label: str, argument: str) -> float | None:
    """Like `metres_in`, but None only for no label at all."""
    if label.strip().lower() in _NO_UNIT:
        return None
    if not (metres := metres_in(label)):
        raise TransferError(
            f"{label!r:.40} is not a known unit of length; give {argument} with m, km, ft or the "
            "like"
        )
    return metres
