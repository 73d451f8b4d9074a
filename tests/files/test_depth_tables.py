"""Tables of depths."""

import numpy as np
import pytest

from balanced_adapt.base.errors import TransferError
from balanced_adapt.files.depths.placement import placed
from balanced_adapt.files.depths.survey import open_depths
from balanced_adapt.files.frame import Frame
from balanced_adapt.files.levels import DepthChoices
from balanced_adapt.files.messages import naming

ROWS = "1000.5,20,3.25\n-4,5000,-6\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", crs=None):
        (tmp_path / "depths").write_bytes(text.encode(encoding))
        source = open_depths(tmp_path / "depths", DepthChoices())
        with naming(tmp_path / "depths"):
            found = placed(source, Frame(crs, 1.0, crs), np.array([[0, 0], [1e6, 1e6]]))
        return found.points, found.depths

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS.replace("\n", ",\n"),
        "x,y,depth\n" + ROWS,
        "Baie de Sévigné\n\nX, Y, Depth (m)\r\n,,\r\n" + ROWS.replace(",", ", "),
        "Soundings\n" + ROWS.replace(",", "\t"),
        "# x y depth [m]\n  1.0005D3   20 3.25\n# a remark\n -4\t5000 -6",
        'name,DEPTH,y,x\n"Pier, north",3.25,20,1000.5\nbuoy,"-6",5000,-4\n',
        ",x,y,depth\n0,1000.5,20,3.25\n1,-4,5000,-6\n",
        "x;y;depth\r1000,5;20;3,25\r-4;5000;-6\r",
        ROWS + "7,8,nan\n",
        "1,2,\n" + ROWS,
        ROWS + "#N/A,8,9\n",
        "easting,northing,elevation\n1000.5,20,-3.25,\n-4,5000,6,\n",
    ],
)
def test_a_table_however_it_is_saved(read, text, encoding):
    points, depths = read(text, encoding)
    assert (points.tolist(), depths.tolist()) == ([[1000.5, 20], [-4, 5000]], [3.25, -6])


def test_degrees_are_projected_like_the_mesh(read):
    points, _ = read("lat,lon,depth\n0,-3,10\n", crs="EPSG:32630")
    assert points == pytest.approx(np.array([[500_000, 0]]), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\n" + ROWS, "positive down"),
        ("h n e\n1 2 3\n", "header 'h n e'"),
        ("x,y,depth (Pa)\n" + ROWS, "header"),
        ("lon,lat,depth\n1,2,3\n", "crs="),
        ("1,2,3,4,5,6,7,8,9\n", "9 columns and no header"),
        ("x,y,depth\n1,5,2,5,3,5\n", "line 2 has 6 columns"),
        ("x;y;depth\n1,000;2,000;3\n", "line 2: '1,000'"),
        ("x;y;depth\n1.000,5;2;3\n", "line 2: '1.000,5'"),
        (ROWS + "\n7,8", "line 4 has 2 columns"),
        (ROWS + "7,8,deep\n", "line 3: 'deep'"),
        ("x;y;depth\n1 000,5;2 000;3\n", "line 2: '1 000,5'"),
        ("x,y,depth\n", "no rows"),
        ("\n\n", "is empty"),
        ("PK\x03\x04\0\0", "not plain text"),
    ],
)
def test_faults_are_named(read, text, cause):
    with pytest.raises(TransferError, match=f"depths: .*{cause}"):
        read(text)
