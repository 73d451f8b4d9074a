"""Gmsh, ADCIRC and SCHISM files, and the checks that every mesh goes through."""

import struct

import numpy as np
import pytest
from pyproj import Geod, Proj, Transformer
from support import real

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.triangulation import UNTAGGED, edge_keys
from balanced_adapt.files.frame import Choices
from balanced_adapt.files.meshes.boundaries import LAND_TAG
from balanced_adapt.files.meshes.mesh_file import read_mesh_file
from balanced_adapt.files.projection import coriolis_parameter

CORNERS = [[0.0, 0.0], [1000.1, 0.0], [1000.1, 700.0], [0.0, 700.0]]
CELLS = [[0, 1, 2], [0, 2, 3]]

FORT14 = """Baie de Sévigné
2 5 ! cells, nodes
10 0.0 0.0 5.0 ! number, x, y, depth
20 1.0001D+03 0.0 1.5d1
25 -9.0 -9.0 99.0
40 1000.1 700.0 -2.0
30 0.0 700.0 8.0
1 3 10 20 40
2 3 10 40 30
2 = Number of open boundaries
4 = Total number of open boundary nodes
2 = Number of nodes for open boundary 1
10
20
2 0
40
30
1 = Number of land boundaries
2 = Total number of land boundary nodes
2 0 = Number of nodes for land boundary 1
20
40
"""
GMSH22 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
1 5 "Sévigné"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 1000.1 0 0
3 -9 -9 0
4 1000.1 700 0
7 0 700 0
$EndNodes
$Elements
6
1 1 2 5 1 1 2
2 1 2 6 1 1 2
3 1 2 9 2 1 4
4 1 2 0 3 4 7
5 2 2 3 1 1 2 4
6 2 2 0 2 1 4 7
$EndElements
"""
# The same mesh. Each row is the binary types of its numbers, and the numbers.
GMSH41 = {
    "Entities": [
        ("4Q", 0, 3, 2, 0),
        ("i6dQ2iQ", 1, *[0] * 6, 2, 5, -6, 0),
        ("i6dQiQ", 2, *[0] * 6, 1, 9, 0),
        ("i6dQQ", 3, *[0] * 6, 0, 0),
        ("i6dQiQ2i", 1, *[0] * 6, 1, 3, 2, 1, -2),
        ("i6dQQ", 2, *[0] * 6, 0, 0),
    ],
    "Nodes": [
        ("4Q", 1, 4, 1, 7),
        ("3iQ", 2, 1, 0, 4),
        *[("Q", number) for number in (1, 2, 4, 7)],
        *[("3d", x, y, 0) for x, y in CORNERS],
    ],
    "Elements": [
        ("4Q", 5, 5, 1, 5),
        *[("3iQ", 1, 1, 1, 1), ("3Q", 1, 1, 2), ("3iQ", 1, 2, 1, 1), ("3Q", 2, 1, 4)],
        *[("3iQ", 1, 3, 1, 1), ("3Q", 3, 4, 7)],
        *[("3iQ", 2, 1, 2, 1), ("4Q", 4, 1, 2, 4), ("3iQ", 2, 2, 2, 1), ("4Q", 5, 1, 4, 7)],
    ],
}
PARAMETRIC = GMSH41 | {
    "Nodes": [
        ("4Q", 2, 4, 1, 7),
        *[("3iQ", 0, 1, 0, 1), ("Q", 1), ("3d", 0, 0, 0), ("3iQ", 2, 1, 1, 3)],
        *[("Q", number) for number in (2, 4, 7)],
        *[("5d", x, y, 0, x, y) for x, y in CORNERS[1:]],
    ]
}


def gmsh_file(version, sections, binary):
    def row(types, *numbers):
        if binary and types:
            return struct.pack("=" + types, *numbers)
        return " ".join(map(str, numbers)).encode() + b"\n"

    def section(name, body):
        return f"${name}\n".encode() + body + b"\n" * binary + f"$End{name}\n".encode()

    header = row("", version, int(binary), 8) + row("i", 1) * binary
    return section("MeshFormat", header) + b"".join(
        section(name, b"".join(row(*r) for r in rows)) for name, rows in sections.items()
    )


GMSH41_TEXT = gmsh_file(4.1, GMSH41, binary=False).decode()
GMSH41_BINARY = gmsh_file(4.1, GMSH41, binary=True)
GMSH22_BINARY = gmsh_file(
    2.2,
    {
        "Nodes": [("", 4), *[("i3d", n, x, y, 0) for n, (x, y) in enumerate(CORNERS, 1)]],
        "Elements": [
            ("", 5),
            *[("3i", 1, 3, 2), ("15i", 1, 5, 1, 1, 2, 2, 6, 1, 1, 2, 3, 9, 2, 1, 3)],
            *[("3i", 2, 2, 2), ("12i", 4, 3, 1, 1, 2, 3, 5, 0, 2, 1, 3, 4)],
        ],
    },
    binary=True,
)
SAVED_AS = {
    "utf-8": str.encode,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: text.replace("\n", " \n\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "upper case": lambda text: text.upper().encode(),
    "title": lambda text: f"Survey 2020\n{text}".encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="mesh", crs=None, units=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh_file(tmp_path / name, Choices(crs, units), **options)

    return read


@pytest.fixture
def refusal(read, tmp_path, capfd):
    def refusal(content, **options):
        with pytest.raises(TransferError) as caught:
            read(content, **options)
        (message,) = str(caught.value).splitlines()
        assert message.startswith(f"{tmp_path / 'mesh'}: ")
        assert capfd.readouterr() == ("", "")
        return message.split(": ", 1)[1]

    return refusal


def tagged_edges(mesh):
    return sorted(np.column_stack([np.sort(mesh.edges), mesh.edge_tags]).tolist())


def fort14(points, cells=CELLS, depth=50.0):
    nodes = [f"{n} {x} {y} {depth}" for n, (x, y) in enumerate(points, 1)]
    rows = [f"{n} 3 {a + 1} {b + 1} {c + 1}" for n, (a, b, c) in enumerate(cells, 1)]
    return "\n".join(["", f"{len(cells)} {len(points)}", *nodes, *rows, ""])


def box(west, east, south, north):
    return [[west, south], [east, south], [east, north], [west, north]]


@pytest.mark.parametrize(
    "content",
    [save(FORT14) for save in SAVED_AS.values()]
    + [FORT14.replace(" ", ","), FORT14.replace(" ", "; "), FORT14.split("\n", 1)[1]],
    ids=[*SAVED_AS, "commas", "semicolons", "no title"],
)
def test_fort14_however_it_is_saved(read, content):
    result = read(content)
    mesh = result.triangulation
    assert (mesh.vertices.tolist(), mesh.triangles.tolist()) == (CORNERS, CELLS)
    assert result.bed.values.tolist() == [5, 15, -2, 8]
    assert tagged_edges(mesh) == [[0, 1, 1], [0, 3, LAND_TAG], [1, 2, LAND_TAG], [2, 3, 2]]
    assert (result.open_boundaries, result.frame.crs, result.frame.geographic) == (
        (1, 2),
        None,
        False,
    )


def test_fort14_without_boundaries_is_all_land(read):
    result = read(fort14(CORNERS))
    assert result.triangulation.edge_tags.tolist() == [LAND_TAG] * 4
    assert result.open_boundaries == ()


@pytest.mark.parametrize(
    "content",
    [save(text) for text in (GMSH22, GMSH41_TEXT) for save in SAVED_AS.values()]
    + [GMSH22_BINARY, GMSH41_BINARY],
    ids=[f"{version} {form}" for version in (2.2, 4.1) for form in SAVED_AS] + ["2.2b", "4.1b"],
)
def test_gmsh_however_it_is_saved(read, content):
    result = read(content)
    mesh = result.triangulation
    assert (mesh.vertices.tolist(), mesh.triangles.tolist()) == (CORNERS, CELLS)
    coast = [[0, 3, LAND_TAG], [1, 2, LAND_TAG], [2, 3, LAND_TAG]]
    assert tagged_edges(mesh) == [[0, 1, 5], [0, 1, 6], [0, 2, 9], *coast]
    assert mesh.cell_tags.tolist() == [3, UNTAGGED]
    assert (result.bed, result.open_boundaries, result.frame.geographic) == (None, (), False)


@pytest.mark.parametrize(
    ("name", "cells", "tags"),
    [("north_sea.msh", 10920, {100, 200}), ("lagoon.msh", 7342, {1, 2, 5, 100})],
)
def test_real_meshes_have_every_boundary_edge_tagged(name, cells, tags):
    mesh = read_mesh_file(real(name)).triangulation
    assert (len(mesh.triangles), set(mesh.edge_tags)) == (cells, tags)
    assert np.isin(edge_keys(mesh.boundary()), edge_keys(mesh.edges)).all()


@pytest.mark.parametrize("content", [GMSH22, GMSH41_TEXT, GMSH22_BINARY, GMSH41_BINARY], ids=len)
def test_gmsh_cut_anywhere_is_refused(refusal, content):
    for length in range(len("$MeshFormat"), len(content) - 1, 3):
        assert "truncated" in (message := refusal(content[:length]))
        assert "Error(" not in message


def test_fort14_cut_after_any_line_is_refused(refusal):
    lines = FORT14.splitlines(keepends=True)
    without_boundaries, without_land = 9, 17
    for count in set(range(2, len(lines))) - {without_boundaries, without_land}:
        assert "is truncated in the" in refusal("".join(lines[:count]))


FAULTS = [
    (FORT14.replace("2 5 !", "9000000000 5 !"), "raise max_cells"),
    (FORT14.replace("2 5 !", "2 9000000000 !"), "raise max_cells"),
    (FORT14.replace("2 3 10 40 30", "2 5 10 40 30 25 20"), "3 or 4"),
    (FORT14.replace("2 3 10 40 30", "2 3 10 40 31"), "out of range"),
    (FORT14.replace("25 -9.0", "20 -9.0"), "same number"),
    (FORT14.replace("700.0 8.0", "inf 8.0"), "coordinates"),
    (FORT14.replace("700.0 8.0", "700,5 8,5"), "line 7"),
    (FORT14.replace("10\n20\n2 0", "10\n40\n2 0"), "open boundary 1"),
    (fort14([[0, 0], [1000.1, 100.01], [3000.3, 300.03]], [[0, 1, 2]]), "zero area"),
    (fort14([[5, 50], [6, 50], [7, 50]], [[0, 1, 2]]), "zero area"),
    (fort14(CORNERS, [*CELLS, [2, 1, 0]]), "duplicate"),
    (fort14([*CORNERS, [900, 100]], [*CELLS, [0, 2, 4]]), "three or more"),
    (fort14(CORNERS, [[0, 1, 2], [0, 1, 3]]), "fold"),
    ("EPSG:4326" + fort14([[0, 80], [0, -40], [120, -40], [240, -40]]), "sphere"),
    (fort14(box(0, 1, 0, 1)), 'crs="none"'),
    (fort14(box(10, 30, 1, 3), depth=0.5), 'crs="EPSG:4326"'),
    (GMSH22.replace("$Elements\n6", "$Elements\n9000000000"), "raise max_cells"),
    (GMSH22.replace("$Nodes\n5", "$Nodes\n9000000000"), "raise max_cells"),
    (GMSH41_TEXT.replace("5 5 1 5", "5 9000000000 1 5"), "raise max_cells"),
    (GMSH41_TEXT.replace("1 4 1 7", "1 5 1 7"), "miscounts"),
    *[(gmsh_file(4.1, PARAMETRIC, binary), "SaveParametric = 0") for binary in (False, True)],
    (GMSH22.replace("$Elements\n6", "$Elements\n5"), "more elements"),
    (GMSH22.replace("6 2 2 0 2 1 4 7", "6 3 2 0 2 1 7 4 2"), "fold"),
    (GMSH22.replace("6 2 2 0 2 1 4 7", "6 4 2 0 2 1 4 7 3"), "3D mesh"),
    (GMSH22.replace("6 2 2 0 2 1 4 7", "6 9 2 0 2 1 4 7 1 2 3"), "curved"),
    (GMSH22.replace("6 2 2 0 2 1 4 7", "6 2 2 0 1 4 7"), "too few"),
    *[(GMSH22.replace("1 4 7\n", f"1 4 {node}\n"), "out of range") for node in (0, 5, 8)],
    (GMSH22.replace("3 -9 -9 0", "0 -9 -9 0"), "below 1"),
    (GMSH22.replace("3 -9 -9 0", "2 -9 -9 0"), "same number"),
    (GMSH22.replace("$Nodes\n5", "$Nodes\n4"), "more nodes"),
    (GMSH22.replace("$Elements\n6", "$Elements\n7"), "miscounts"),
    (GMSH22_BINARY.replace(b"8\n\1\0\0\0", b"8\n\0\0\0\1"), "byte order"),
    (GMSH41_TEXT.replace("5 1 4 7", "5 1 4 0"), "out of range"),
    (GMSH22.replace("7 0 700 0", "7 0 700 300"), "sphere"),
    (GMSH22.replace("9 2 1 4", "9 2 2 7"), "not an edge"),
    (GMSH22.replace("2.2 0 8", "4 0 8"), "2.2 or 4.1"),
    ("x,y,depth\n1,2,3\n", "does not start like"),
    ("", "empty"),
]


@pytest.mark.parametrize(("content", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_faults_are_named(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize("content", [FORT14, GMSH22, GMSH41_BINARY], ids=len)
def test_the_limit_counts_triangles(read, refusal, content):
    assert len(read(content, max_cells=2).triangulation.triangles) == 2
    assert "raise max_cells" in refusal(content, max_cells=1)


@pytest.mark.parametrize(("name", "cause"), [("absent.msh", "no such file"), (".", "is a folder")])
def test_paths_that_are_not_files(tmp_path, name, cause):
    with pytest.raises(TransferError, match=cause):
        read_mesh_file(tmp_path / name)


@pytest.mark.parametrize(
    "degrees",
    [
        box(-73, -72, 40, 41),
        box(287, 288, 40, 41),
        box(179.5, -179.5, -41, -40),
        box(359.5, 0.5, 50, 51),
        [[0, 89], [90, 89], [180, 89], [270, 89]],
    ],
)
def test_degrees_keep_their_distances_and_latitudes(read, degrees):
    result = read(fort14(degrees, depth=500))
    vertices, (lon, lat) = result.triangulation.vertices, np.transpose(degrees)
    lengths = np.linalg.norm(np.diff(vertices, axis=0), axis=1)
    assert result.frame.geographic
    assert lengths == pytest.approx(Geod(ellps="WGS84").line_lengths(lon, lat), rel=1e-4)
    assert np.max(Proj(result.frame.crs).get_factors(lon, lat).angular_distortion) < 1e-4
    expected = 2 * 7.292115e-5 * np.sin(np.radians(lat))
    assert coriolis_parameter(result.frame.crs, vertices) == pytest.approx(
        expected, rel=1e-9, abs=0
    )


def test_crs_settles_what_the_coordinates_are(read, refusal):
    degrees, utm = box(-3, -2, 55, 56), "EPSG:32630"
    assert read(fort14(degrees), crs="None").triangulation.vertices.tolist() == degrees
    expected = Transformer.from_crs(4326, utm, always_xy=True).transform(*np.transpose(degrees))
    projected = read(fort14(degrees), crs=utm).triangulation.vertices
    assert projected == pytest.approx(np.transpose(expected))
    assert "may be km; give read_mesh(units=)" in refusal(GMSH22, crs=utm)
    planar = read(GMSH22, crs=utm, units="m")
    assert (planar.triangulation.vertices.tolist(), planar.frame.crs) == (CORNERS, utm)
    assert "out of range for longitude" in refusal(GMSH22, crs="EPSG:4326")
    assert "crs=" in refusal(GMSH22, crs="nonsense")


def test_degrees_can_be_declared(read):
    unit_square = fort14(box(0, 1, 0, 1))
    small_gmsh = GMSH22.replace("1000.1", "1").replace("700", "1")
    assert read(unit_square, name="hgrid.ll").frame.geographic
    assert read("epsg:4326" + unit_square).frame.geographic
    assert read(small_gmsh, crs="EPSG:4326").frame.geographic
    assert not read(small_gmsh).frame.geographic
