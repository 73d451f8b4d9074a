"""GeoTIFF, through rasterio. The first band is the height of the bed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..glimpse import Glimpse
from ..levels import DepthChoices
from ..projection import is_known
from .grid import Grid, Read, check_axes

_CACHE_BYTES = 2**27


def is_geotiff(glimpse: Glimpse) -> bool:
    return glimpse.start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read_geotiff(path: Path, choices: DepthChoices) -> Grid:
    with _opened(path) as image:
        place = image.transform
        if place.is_identity or place.b or place.d:
            raise TransferError("has no place on the map, or is rotated; warp it to be north up")
        if image.count >= 3 and image.dtypes[0] == "uint8":
            raise TransferError("is a coloured picture; give the file with the heights")
        check_axes(*image.shape)
        x = place.c + place.a * (np.arange(image.width) + 0.5)
        y = place.f + place.e * (np.arange(image.height) + 0.5)
        crs, units = image.crs and image.crs.to_wkt(), image.units[0] or ""

    @contextmanager
    def opening() -> Iterator[Read]:
        with _opened(path) as image:

            def read(rows: slice, columns: slice) -> np.ndarray:
                window = (rows.start, rows.stop), (columns.start, columns.stop)
                values = np.ma.filled(
                    image.read(1, window=window, masked=True).astype(float), np.nan
                )
                return values * image.scales[0] + image.offsets[0]

            yield read

    return Grid(x, y, crs if crs and is_known(crs) else None, opening, "up", units, choices)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import rasterio
    except ImportError:
        raise TransferError(
            "is a GeoTIFF, which needs rasterio; pip install 'balanced-adapt[geotiff]'"
        ) from None
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), rasterio.open(path, driver="GTiff") as image:
        yield image
