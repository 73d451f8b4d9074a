"""One small sea, and a writer of it for each format.

It is 30 by 20 km off New York, open along its east side. Its bed is a plane from 11 to 29 m.
"""

import struct

import numpy as np
from netCDF4 import Dataset
from pyproj import Transformer

UTM, DEGREES = "EPSG:32618", "EPSG:4326"
CENTRE = np.array([605_000.0, 4_470_000.0])
AREA, MEAN_DEPTH, F, OPEN_LENGTH, OPEN_DEPTH = 6e8, 20.0, 9.447e-5, 2e4, 26.0

POINTS = CENTRE + np.mgrid[-15e3:15e3:7j, -10e3:10e3:5j].reshape(2, -1).T
_QUADS = [[i, i + 5, i + 6, i + 1] for i in range(30) if i % 5 < 4]
TRIANGLES = [cell for a, b, c, d in _QUADS for cell in ([a, b, c], [a, c, d])]
MIXED = _QUADS[:12] + TRIANGLES[24:]
POINTS[6] -= 3500  # makes the first quadrilateral concave
EAST = list(range(30, 35))
PASSAGES = (
    *("5", "15"),
    *("3 22 = a river", "1", "2", "3"),
    *("2 122", "4", "5"),
    *("2 24", "6 10 -3.0 1.0 1.0", "11 15 -3.0 1.0 1.0"),
    *("2 13", "16 2.0 1.0", "21 2.0 1.0"),
    *("2 = Number of nodes for land boundary 4", "26", "31"),
)
"""ADCIRC's land boundaries: two rivers in the west, a weir with two faces, a barrier and a wall."""


def bed(points):
    return 20 + (points - CENTRE) @ [4e-4, -3e-4]


DEPTHS = bed(POINTS)


def to(crs, points=POINTS, source=UTM):
    return np.column_stack(Transformer.from_crs(source, crs, always_xy=True).transform(*points.T))


def _rows(*columns, start="", separator=" "):
    return [start + separator.join(map(str, row)) for row in zip(*columns, strict=True)]


def _numbered(points, *columns, **style):
    return _rows(range(1, len(points) + 1), *points.T, *columns, **style)


def _nodes_of(cell):
    return " ".join(str(node + 1) for node in cell)


def _text(*lines):
    return "\n".join(lines) + "\n"


def gmsh(points=POINTS, cells=TRIANGLES, groups=(7,), more=()):
    elements = [f"1 2 1 1 {_nodes_of(pair)}" for pair in zip(EAST, EAST[1:], strict=False)]
    elements += [f"{len(x) - 1} 2 {tag} 1 {_nodes_of(x)}" for x in cells for tag in groups]
    return _gmsh("2.2", points, np.zeros(len(points)), elements, more)


def wavewatch():
    elements = [f"15 2 0 0 {node + 1}" for node in EAST]
    elements += [f"2 3 0 {n} 0 {_nodes_of(x)}" for n, x in enumerate(TRIANGLES, 1)]
    return _gmsh("2", to(DEGREES), DEPTHS, elements, ())


def _gmsh(version, points, z, elements, more):
    return _text(
        *("$MeshFormat", f"{version} 0 8", "$EndMeshFormat"),
        *("$Nodes", str(len(points)), *_numbered(points, z), "$EndNodes"),
        *("$Elements", str(len(elements))),
        *(f"{n} {each}" for n, each in enumerate(elements, 1)),
        *("$EndElements", *more),
    )


def fort14(points=POINTS, cells=TRIANGLES, depths=DEPTHS, separator=" ", land=("0", "0")):
    return _text(
        *("Bight", f"{len(cells)} {len(points)}"),
        *_rows(range(1, len(points) + 1), _rows(*points.T, depths, separator=separator)),
        *(f"{n} {len(x)} {_nodes_of(x)}" for n, x in enumerate(cells, 1)),
        *("1", "5", "5", *_nodes_of(EAST).split(), *land),
    )


def sms(cells=MIXED):
    return _text(
        "MESH2D",
        *(f"E{len(x)}{'TQ'[len(x) - 3]} {n} {_nodes_of(x)} 1" for n, x in enumerate(cells, 1)),
        *_numbered(POINTS, -DEPTHS, start="ND "),
        *("NS 31 32 33", "NS 34 -35 1"),
    )


def mike(header="100079 1000 35 UTM-18", points=POINTS, depths=DEPTHS):
    codes = np.where((abs(POINTS - CENTRE) == [15e3, 10e3]).any(axis=1), 1, 0)
    codes[EAST] = 3
    cells = [f"{n} {_nodes_of([*x, -1][:4])}" for n, x in enumerate(MIXED, 1)]
    return _text(header, *_numbered(points, -depths, codes), f"{len(cells)} 4 25", *cells)


def selafin(order=">", real="f4", name="BOTTOM", cells=TRIANGLES):
    def record(values, kind=None):
        body = np.asarray(values, order + kind).tobytes() if kind else values.encode()
        mark = struct.pack(order + "i", len(body))
        return mark + body + mark

    origin = [590_000, 4_460_000]
    return b"".join(
        [
            *(record("Bight".ljust(80)), record([2, 0], "i4")),
            *(record(each.ljust(16) + "M".ljust(16)) for each in ("BOTTOM FRICTION", name)),
            *(record([1, 0, *origin, 0, 0, 0, 0, 0, 1], "i4"), record([2020, 1, 1, 0, 0, 0], "i4")),
            *(record([len(cells), 35, len(cells[0]), 1], "i4"), record(np.add(cells, 1), "i4")),
            record(np.zeros(35), "i4"),
            *(record(x, real) for x in (*(POINTS - origin).T, [0], np.full(35, 60), -DEPTHS)),
        ]
    )


def netcdf(variables, model="NETCDF3_CLASSIC"):
    """Each variable is its dimensions, its values and its attributes."""

    def write(path):
        with Dataset(path, "w", format=model) as dataset:
            for name, (dimensions, values, attributes) in variables.items():
                values = np.asarray(values)
                for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                    if dimension not in dataset.dimensions:
                        dataset.createDimension(dimension, size)
                kind = "f8" if values.dtype == float else "i4"
                created = dataset.createVariable(name, kind, dimensions.split())
                created.setncatts(attributes)
                created[...] = values

    return write


def ugrid(points=POINTS, cells=TRIANGLES, units="m", crs=(), model="NETCDF3_CLASSIC", **fields):
    topology = {"node_coordinates": "x y", "face_node_connectivity": "faces"}
    labels = [{"standard_name": f"projection_{x}_coordinate", "units": units} for x in "xy"]
    width = max(map(len, cells))
    variables = {
        "mesh": ("", 0, {"cf_role": "mesh_topology", **topology}),
        "x": ("node", points[:, 0], labels[0]),
        "y": ("node", points[:, 1], labels[1]),
        "faces": ("face corner", [[*x, -999][:width] for x in cells], {}),
        "projection": ("", 0, dict(crs)),
    }
    return netcdf(variables | (fields or {"depth": ("node", DEPTHS, {})}), model)


def fvcom(more=(), **coordinates):
    variables = {"nv": ("three nele", np.add(TRIANGLES, 1).T, {}), "h": ("node", DEPTHS, {})}
    return netcdf(
        variables | dict(more) | {name: ("node", x, {}) for name, x in coordinates.items()}
    )


def lattice(crs=UTM, count=12):
    """Axes a little beyond the sea, and the depths on them by row and column."""
    corners = to(crs, CENTRE + 1.3 * (POINTS - CENTRE))
    x, y = np.linspace(corners.min(axis=0), corners.max(axis=0), count).T
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return x, y, bed(to(UTM, points, crs)).reshape(count, count)


def table(header="x,y,depth", crs=UTM, scale=(1, 1, 1), separator=",", more=()):
    x, y, depths = lattice(crs)
    columns = np.array([*np.meshgrid(x, y), depths]).reshape(3, -1) * np.c_[list(scale)]
    return _text(*[header] * bool(header), *_rows(*columns.round(6), separator=separator), *more)


def gebco(name="elevation", falling=False, turn=0, transposed=False):
    lon, lat, depths = lattice(DEGREES)
    lat, depths = (lat[::-1], depths[::-1]) if falling else (lat, depths)
    heights = ("lon lat", -depths.T, {}) if transposed else ("lat lon", -depths, {"units": "m"})
    axes = {"lon": ("lon", lon + turn, {"units": "degrees_east"}), "lat": ("lat", lat, {})}
    return netcdf(axes | {name: heights})


def roms():
    x, y, depths = lattice()
    degrees = to(DEGREES, np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).T.reshape(2, 12, 12)
    fields = {"lon_rho": degrees[0], "lat_rho": degrees[1], "h": depths}
    return netcdf({name: ("eta xi", values, {}) for name, values in fields.items()})


def gmt_classic(crs=DEGREES, in_cells=False, units="user_x_unit", z_units="user_z_unit", scale=1):
    x, y, depths = lattice(crs, 24)
    x, depths = x[:-1], depths[::-1, :-1]
    ranges = {
        f"{name}_range": (
            "side",
            v[[0, -1]] + in_cells * (v[1] - v[0]) * np.array([-0.5, 0.5]),
            {"units": units},
        )
        for name, v in (("x", x), ("y", y))
    }
    heights = "xysize", -depths.ravel() / scale, {"node_offset": int(in_cells)}
    more = {
        "z_range": ("side", [-29.0, -11], {"units": z_units}),
        "dimension": ("side", [23, 24], {}),
    }
    return netcdf(ranges | more | {"z": heights})


def geotiff(crs=DEGREES, dtype="float32", **options):
    def write(path):
        import rasterio

        x, y, depths = lattice(crs)
        dx, dy, heights = x[1] - x[0], y[1] - y[0], -depths[::-1]
        heights = np.round(10 * heights) if dtype == "int16" else heights
        heights[4, 5] = -500
        place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2)
        with rasterio.open(
            path, "w", "GTiff", 12, 12, 1, crs, place, dtype, -500, **options
        ) as out:
            out.write(heights.astype(dtype), 1)
            out.scales = [0.1 if dtype == "int16" else 1]

    return write


def esri(anchor="corner"):
    x, y = CENTRE[:, None] + 2500 * np.arange(-7, 8)
    heights = -bed(np.stack(np.meshgrid(x, y[::-1]), axis=-1)).round(3)
    heights[6, 5] = -500
    shift = 1250 * (anchor == "corner")
    return _text(
        *("ncols 15", "nrows 15", f"xll{anchor} {x[0] - shift}", f"yll{anchor} {y[0] - shift}"),
        *("cellsize 2500", "NODATA_value -500", *_rows(*heights.T)),
    )


def save(path, content):
    if callable(content):
        content(path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
