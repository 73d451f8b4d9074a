"""The length that a classic netCDF file should have. The library reads zeros past a cut end."""

import math
from pathlib import Path

from .messages import truncated

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_whole(path: Path) -> None:
    """Refuse a CDF-1, CDF-2 or CDF-5 file that ends before its data do. Pass any other file."""
    with path.open("rb") as file:
        magic = file.read(4)
        if not magic.startswith(b"CDF"):
            return
        count_bytes, offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[magic[3]]

        def integer(width: int = count_bytes) -> int:
            if len(digits := file.read(width)) < width:
                raise truncated("in its header")
            return int.from_bytes(digits, "big")

        def skip_values(width: int = 1) -> None:
            file.seek(_padded(integer() * width), 1)

        def entries() -> range:
            integer(4)  # says which list follows
            return range(integer())

        def skip_attributes() -> None:
            for _ in entries():
                skip_values()
                skip_values(_TYPE_BYTES[integer(4)])

        records, lengths = integer(), []
        for _ in entries():
            skip_values()
            lengths.append(integer())
        skip_attributes()
        ends, record_ends, record_sizes = [0], [], []
        for _ in entries():
            skip_values()
            shape = [lengths[integer()] for _ in range(integer())]
            skip_attributes()
            size = _TYPE_BYTES[integer(4)] * math.prod(filter(None, shape))
            integer()  # the size again, but clipped for large variables
            end = integer(offset_bytes) + size
            if 0 in shape:  # the record dimension
                record_ends.append(end)
                record_sizes.append(size)
            else:
                ends.append(end)

    if 0 < records < 256**count_bytes - 1:  # all ones stands for an unknown number
        stride = sum(map(_padded, record_sizes) if len(record_sizes) > 1 else record_sizes)
        ends += [end + (records - 1) * stride for end in record_ends]
    if path.stat().st_size < max(ends):
        raise truncated(f"at {path.stat().st_size:,} of {max(ends):,} bytes")


def _padded(size: int) -> int:
    return size + -size % 4
