"""A first look at a file, by which its format is told."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from netCDF4 import Dataset

from .netcdf_classic import check_whole
from .text import decode

Reader = TypeVar("Reader")


class Glimpse:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.path, self.start = path, file.read(16384)
        self.text = decode(self.start)
        self.is_hdf5 = self.start.startswith(b"\x89HDF")
        self.is_netcdf = self.is_hdf5 or self.start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))

    @cached_property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """Those of each netCDF variable. Other files have none."""
        if not self.is_netcdf:
            return {}
        with opened(self.path) as dataset:
            return {name: each.dimensions for name, each in dataset.variables.items()}


class Format(NamedTuple, Generic[Reader]):
    name: str
    recognises: Callable[[Glimpse], bool]
    read: Reader


def reader_for(glimpse: Glimpse, formats: Sequence[Format[Reader]]) -> Reader | None:
    return next((each.read for each in formats if each.recognises(glimpse)), None)


@contextmanager
def opened(path: Path) -> Iterator[Dataset]:
    check_whole(path)
    with Dataset(path.resolve()) as dataset:
        yield dataset
