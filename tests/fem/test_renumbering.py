"""Our quick numbering of a mesh is Firedrake's own."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.cython import dmcommon
from support import gathered

from balanced_adapt.cli.basin import basin
from balanced_adapt.fem import renumbering
from balanced_adapt.fem.meshes import build_mesh


@pytest.mark.any_ranks
@pytest.mark.parametrize("reorder", [True, False])
@pytest.mark.parametrize("whole", [basin, lambda: gathered(fd.UnitSquareMesh(1, 1))])
def test_a_mesh_is_numbered_as_firedrake_numbers_it(whole, reorder, monkeypatch):
    monkeypatch.setitem(fd.parameters, "reorder_meshes", reorder)
    own = dmcommon.plex_renumbering
    ours = build_mesh(whole())
    assert dmcommon.plex_renumbering is own
    monkeypatch.setattr(renumbering, "_IS_COMPARED", False)
    theirs = build_mesh(whole())
    assert np.array_equal(ours._entity_classes, theirs._entity_classes)
    assert np.array_equal(ours._dm_renumbering.indices, theirs._dm_renumbering.indices)
