"""The lines that a remesh must keep: the coast, seams, tagged edges, and borders of regions."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.geometry.reference import SIDE_ENDS
from balanced_adapt.base.geometry.sphere import onto
from balanced_adapt.base.parallel import extremes, offsets
from balanced_adapt.base.pieces.exchange import Names, Rows
from balanced_adapt.base.pieces.piece import BLANK, Piece

OPEN, COAST, BORDER, INNER = BLANK, 1, 2, 3
"""The roles of a side. A seam is a border. An inner line has tags, and one region on both sides."""


def without_roles(piece: Piece) -> Piece:
    return replace(piece, labels=piece.labels[..., :-1])


class Outline:
    """Collective. ``piece`` is the given one, with each side's role as its last label.

    For each distinct one of the ``vertices``, `is_junction` says whether lines meet, end or change
    their tags there, and `is_corner` whether they do that or bend.
    """

    def __init__(self, piece: Piece) -> None:
        comm, sides = piece.comm, Names(piece.comm, piece.side_names())
        roles = _roles(piece, sides)
        self.piece = replace(piece, labels=np.dstack([piece.labels, roles]))
        self.vertices = vertices = Names(comm, piece.names)

        # Each edge of a line is taken from one of its cells.
        cells, facing = np.nonzero(roles != OPEN)
        places = np.arange(len(cells)) + offsets(comm, len(cells))[comm.rank]
        taken = Names(comm, sides.distinct[sides.index[cells, facing]]).reduce(np.minimum, places)
        cells, facing = cells[taken == places], facing[taken == places]
        at_ends = cells[:, None], SIDE_ENDS[facing]
        ends, points = Names(comm, piece.names[at_ends]), piece.corners[at_ends]
        away = (points[:, ::-1] - points).transpose(2, 0, 1)

        valence, labels = ends.reduce(np.add, 1), self.piece.labels[cells, facing]
        changes = [ends.differ(each[:, None]) for each in labels.T]
        is_junction = (valence != 2) | np.any(changes, axis=0)
        is_corner = is_junction | ~_is_straight(ends, away, points)
        runs = _runs(ends, np.linalg.norm(away, axis=0), is_corner)

        def at_vertices(values: np.ndarray) -> np.ndarray:
            spread = np.zeros(len(vertices.distinct))
            spread[vertices.index[at_ends]] = values
            return vertices.agreed(np.maximum, spread)

        self.is_junction, self.is_corner = (at_vertices(x) > 0 for x in (is_junction, is_corner))
        self.spacing = at_vertices(ends.reduce(np.add, runs) / valence)
        """For a corner, the mean length of the straight runs that meet there."""


def _roles(piece: Piece, sides: Names) -> np.ndarray:
    roles = np.where((piece.labels != BLANK).any(axis=2), INNER, OPEN).astype(np.int32)
    if np.ptp(extremes(piece.comm, piece.regions.astype(float))):
        roles[sides.differ(piece.regions[:, None])] = BORDER
    for axis in np.flatnonzero(piece.periods):
        roles[sides.differ(piece.corners[:, SIDE_ENDS, axis].sum(axis=2))] = BORDER
    roles[sides.reduce(np.add, 1) == 1] = COAST
    return roles


def _is_straight(ends: Names, away: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For the ends at which just two edges meet. On a sphere, great circles are straight."""
    least, greatest = ([ends.reduce(how, x) for x in away] for how in (np.minimum, np.maximum))
    a, b = away, np.where(away == least, greatest, least)
    # A vertex that the remesher put on a straight edge is off it by rounding.
    rounding = 2e-14 * extremes(ends.comm, abs(points))[1]
    if len(away) == 2:
        turn = a[0] * b[1] - a[1] * b[0]
    else:  # a chart of the whole sphere is 30 radii wide
        turn, rounding = np.vecdot(np.cross(a, b, axisa=0, axisb=0), onto(points, 1)), 30 * rounding
    in_line = abs(turn) <= rounding * np.linalg.norm(a - b, axis=0)
    return in_line & ((a * b).sum(axis=0) < 0)


def _runs(ends: Names, lengths: np.ndarray, is_corner: np.ndarray) -> np.ndarray:
    """From each end along its edge to the next corner. Each round doubles the reach."""
    comm = ends.comm
    own = np.arange(lengths.size).reshape(-1, 2) + offsets(comm, lengths.size)[comm.rank]
    following = np.where(is_corner, -1, ends.reduce(np.add, own) - own)[:, ::-1].ravel()
    runs = lengths.flatten()
    for _ in range(32):
        going = np.flatnonzero(following >= 0)
        if not comm.allreduce(len(going), MPI.MAX):
            break
        ahead = Rows(comm, following[going], len(runs))
        runs[going] += ahead.get(runs)
        following[going] = ahead.get(following)
    return runs.reshape(-1, 2)
