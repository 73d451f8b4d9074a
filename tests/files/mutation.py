"""Feeds each reader damaged files. Each must give a result or a one-line refusal.

Usage: make mutate ARGS="[--minutes M] [--seed S] [READER ...]"
A file that does neither is kept in build/mutation.
"""

import argparse
import faulthandler
import random
import re
import resource
import time
import warnings
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
import seas

from balanced_adapt.base.errors import TransferError
from balanced_adapt.files.depths.surface import surface_for
from balanced_adapt.files.depths.survey import open_depths
from balanced_adapt.files.frame import Frame
from balanced_adapt.files.levels import DepthChoices
from balanced_adapt.files.meshes.mesh_file import read_mesh_file
from balanced_adapt.files.messages import naming

SECONDS, BYTES = 20, 2 * 2**30  # for one file, and beyond what the libraries take
WORDS = (
    b"0 -1 1 2 3 4 99 1e308 -1e308 1e-320 nan inf 2147483648 99999999999999999999 9000000 "
    b'0.5 , ; " # ! $ x \0 \xff\xfe \r'
).split(b" ")


def read_mesh(path):
    found = read_mesh_file(path)
    mesh = found.triangulation
    assert np.isfinite(mesh.vertices).all() and (mesh.signed_areas() != 0).all()
    assert mesh.edges.max(initial=0) < len(mesh.vertices) and len(mesh.edges) == len(mesh.edge_tags)
    assert found.bed is None or found.bed.values.shape == (len(mesh.vertices),)


def read_depths(path):
    source, corners = open_depths(path, DepthChoices()), seas.POINTS[seas.TRIANGLES]
    with naming(path):
        frame = Frame(seas.UTM, 1.0, seas.UTM)
        surface = surface_for(source, frame, corners, seas.POINTS[[0, -1]], DepthChoices())
    assert np.isfinite(surface.facets).all()
    assert 1 <= surface.facets[..., 2].min() <= surface.facets[..., 2].max() <= 12_000


def samples():
    from test_text_meshes import FORT14, GMSH22_BINARY, GMSH41_BINARY, GMSH41_TEXT

    x, y = seas.POINTS.T
    opening = {"nvdll": ("nope", [5], {}), "nbdv": ("neta", np.add(seas.EAST, 1), {})}
    gmsh = [
        seas.gmsh(cells=seas.MIXED),
        seas.wavewatch(),
        GMSH41_TEXT,
        GMSH22_BINARY,
        GMSH41_BINARY,
    ]
    ugrid = [seas.ugrid(cells=seas.MIXED, crs={"epsg": 32618}), seas.ugrid(**opening)]
    return {
        "fort14": (read_mesh, [FORT14, seas.fort14(cells=seas.MIXED, land=seas.PASSAGES)]),
        "gmsh": (read_mesh, gmsh),
        "ugrid": (read_mesh, ugrid),
        "fvcom": (read_mesh, [seas.fvcom(x=x, y=y, lon=0 * x, lat=0 * y)]),
        "sms": (read_mesh, [seas.sms()]),
        "mike": (read_mesh, [seas.mike()]),
        "selafin": (read_mesh, [seas.selafin(), seas.selafin("<", "f8")]),
        "table": (
            read_depths,
            [seas.table(), seas.table("lon;lat;depth", seas.DEGREES, separator=";")],
        ),
        "esri": (read_depths, [seas.esri()]),
        "grid": (read_depths, [seas.gebco(), seas.roms(), seas.gmt_classic()]),
    }


def mutated(content, chance):
    for _ in range(chance.choice([1, 1, 1, 2, 5])):
        # Headers decide the most, so the start is hit more often.
        at = int(len(content) * chance.random() ** chance.choice([1, 3]))
        span, kind = chance.choice([1, 4, 40, 400]), chance.randrange(7)
        word = re.compile(rb"[-+.\w]+").search(content, at)
        start, end, new = [
            (at, at + 1, chance.randbytes(1)),
            (at, at + span, b""),
            (at, at, content[at : at + span]),
            (at, len(content), b""),
            (*(word.span() if word else (at, at)), chance.choice(WORDS)),
            (
                at & ~3,
                (at & ~3) + 4,
                chance.choice([b"\0\0\0\0", b"\xff" * 4, b"\x7f\xff\xff\xff"]),
            ),
            (at, at, chance.choice([*WORDS, b"\n", b" "])),
        ][kind]
        content = content[:start] + new + content[end:]
    return content


def trials(name, folder, seed=0):
    """Yields "read" or "refused" for one file after another. The last is `folder / name`."""
    read, originals = samples()[name]
    originals = [seas.save(folder / name, each).read_bytes() for each in originals]
    for index in count():
        chance = random.Random(f"{name} {seed} {index}")
        path = seas.save(folder / name, mutated(chance.choice(originals), chance))
        try:
            with warnings.catch_warnings(action="error"):
                read(path)
        except TransferError as error:
            assert len(str(error).splitlines()) == 1 and str(error).startswith(str(path))
            assert "fits in memory" not in str(error)
            yield "refused"
        else:
            yield "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", default=list(samples()))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (taken + BYTES,) * 2)
    (folder := Path("build/mutation")).mkdir(parents=True, exist_ok=True)
    for name in arguments.readers:
        outcomes, end = Counter(), time.process_time() + 60 * arguments.minutes
        for outcome in trials(name, folder, arguments.seed):
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            outcomes[outcome] += 1
            if time.process_time() > end:
                break
        (folder / name).unlink()
        print(f"{name}: {outcomes['read']:,} read, {outcomes['refused']:,} refused", flush=True)
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main()
