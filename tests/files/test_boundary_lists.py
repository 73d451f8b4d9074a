"""A boundary that passes water in its own model never becomes plain coast without a word."""

import numpy as np
import pytest
import seas

import balanced_adapt as ba
from balanced_adapt.cli.main import main
from balanced_adapt.files.meshes.mesh_file import read_mesh_file
from balanced_adapt.files.runs import ugrid


@pytest.fixture
def read(tmp_path):
    return lambda content: read_mesh_file(seas.save(tmp_path / "mesh", content))


def edges_by_tag(mesh):
    """With the file's node numbers, and without the plain coast."""
    return {
        tag: sorted(np.sort(mesh.edges[mesh.edge_tags == tag] + 1).tolist())
        for tag in set(mesh.edge_tags.tolist()) - {1, 1000}
    }


IN_NETCDF = seas.ugrid(
    nvdll=("nope", [5], {}),
    nbdv=("neta", np.add(seas.EAST, 1), {}),
    nvell=("nbou", [3, 2, 2, 2, 2], {}),
    ibtype=("nbou", [22, 22, 24, 13, 20], {}),
    nbvv=("nvel", [1, 2, 3, 4, 5, 6, 11, 16, 21, 26, 31, 0, 0], {}),
    ibconn=("nvel", [0, 0, 0, 0, 0, 10, 15, 0, 0, 0, 0, 0, 0], {}),
)


@pytest.mark.parametrize("content", [seas.fort14(land=seas.PASSAGES), IN_NETCDF], ids=["14", "nc"])
def test_adcircs_rivers_and_weirs_get_tags_of_their_own(read, content):
    found = read(content)
    assert edges_by_tag(found.triangulation) == {
        2001: [[1, 2], [2, 3]],
        2002: [[4, 5]],
        1002: [[6, 11], [10, 15]],
        1001: [[16, 21]],
    }
    assert found.open_boundaries == (1,)
    told = "2 rivers (tags 2001 to 2002), 1 weir (tag 1002), 1 overflow barrier (tag 1001)."
    assert told in found.remarks[0]


@pytest.mark.parametrize(
    ("kind", "tag"),
    [
        (0, None),
        (1, None),
        (21, None),
        (32, 2001),
        (5, 1003),
        (64, 1004),
        (30, 1005),
        (94, 1006),
        (7, 1007),
    ],
)
def test_each_of_adcircs_types(read, kind, tag):
    found = read(seas.fort14(land=("1", "2", f"2 {kind}", "6 10 1.0", "11 15 1.0")))
    assert list(edges_by_tag(found.triangulation)) == [tag] * bool(tag)
    assert len(found.remarks) == (tag not in (None, 1005, 1006))
    assert found.radiating == found.open_boundaries[1:] == (1005,) * (tag == 1005)
    if tag == 1006:
        assert found.triangulation.twins[[9, 14]].tolist() == [5, 10]


def test_a_radiating_side_lets_waves_out_and_no_tide_in(tmp_path):
    sides = [31, 26, 21, 16, 11, 6, 1, 2, 3, 4, 5, 10, 15, 20, 25, 30, 35]
    path = seas.save(tmp_path / "fort.14", seas.fort14(land=("1", "17", "17 30", *map(str, sides))))

    def at_the_end(flags):
        command = f"run {flags} --mesh {path} --adapts 2 --interval 3000 --steps 30 --overwrite"
        assert main([*command.split(), "--output", str(tmp_path / "out")]) == 0
        return ba.read_state(tmp_path / "out" / "state_0002.nc").attributes

    ours, told, walled = (
        at_the_end(f"tsunami --source-radius 3000 {flags}")["energy"]
        for flags in ("", "--open-boundaries 1 1005", "--open-boundaries 1")
    )
    assert ours == told < walled / 10
    ours, forced = (at_the_end(f"tide {x}")["volume"] for x in ("", "--open-boundaries 1 1005"))
    assert 0 < ours < 0.7 * forced


def test_the_user_is_told_and_can_open_a_river(tmp_path, capsys):
    path = seas.save(tmp_path / "fort.14", seas.fort14(land=seas.PASSAGES))
    with pytest.warns(ba.TransferWarning, match="1 weir .* they are walls"):
        ba.read_mesh(path)
    flags = f"run tide --mesh {path} --open-boundaries 1 2001 --adapts 0 --output {tmp_path}/out"
    assert main(flags.split()) == 0
    out, err = capsys.readouterr()
    assert "Open boundaries: 1 2001, 30 km long" in out and "2 rivers" in err
    assert 1002 in ugrid.load(tmp_path / "out" / "state_0000.nc").mesh.edge_tags


@pytest.mark.parametrize(
    "cards", ["NS 1 2 -3 2 Mainland", 'NS 1 2 -3 8\nBD 1 "mainland" 4 0\nBCS 8 4'], ids=len
)
def test_an_sms_string_that_is_called_land_stays_a_wall(read, cards):
    found = read(f"{seas.sms()}{cards}\nNS 12 -13\n")
    assert found.open_boundaries == (1,) and list(edges_by_tag(found.triangulation)) == [2]
    assert "1 is open; 2 (mainland) is a wall; 3 is on no boundary" in found.remarks[0].lower()
    assert read(f"{seas.sms()}NS 1 2 -3 Highland river\n").open_boundaries == (1, 2)


def test_a_mike_code_that_opens_nothing_is_named(read):
    lines = seas.mike().splitlines()
    lines[3], lines[6] = lines[3][:-1] + "5", lines[6][:-1] + "0"
    found = read("\n".join(lines))
    assert found.open_boundaries == (3,)
    assert (
        "code 5" in found.remarks[0] and "2 boundary edges have a node without" in found.remarks[1]
    )
