"""The .prj file beside a mesh or a grid."""

import re
from pathlib import Path
from typing import NamedTuple

from .messages import Unplaced
from .projection import WGS84, height_unit, is_known
from .text import decode
from .units import metres_in


class Sidecar(NamedTuple):
    crs: str | None = None
    units: str = ""  # of x and y, where there is no `crs` to say
    height_units: str = ""
    remarks: tuple[str, ...] = ()


def beside(path: Path) -> Sidecar:
    found = [x for x in map(path.with_suffix, (".prj", ".PRJ")) if x.is_file()]
    text = decode(found[0].read_bytes()).strip() if found else ""
    if not text:
        return Sidecar()
    if is_known(text):
        return Sidecar(text, height_units=height_unit(text))
    # ArcInfo's keywords, or a local system in WKT.
    keys = {key.lower(): value.upper() for key, value in re.findall(r"(?m)^(\w+)\s+(\S+)", text)}
    local = re.search(r'UNIT\["(.*?)"', text)
    labels = local[1] if local else keys.get("units", ""), keys.get("zunits", "")
    units, heights = (each if metres_in(each) else "" for each in labels)
    if keys.get("projection") == "GEOGRAPHIC":
        return Sidecar(WGS84, height_units=heights)
    remark = Unplaced(f"{found[0].name} names no projection that is known.")
    return Sidecar(None, units, heights, () if local else (remark,))
