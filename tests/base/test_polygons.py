"""Polygons into triangles."""

import numpy as np
import pytest

from balanced_adapt.base.geometry.polygons import cross, split


def triangles_of(corners, polygon=None):
    points = np.array(corners, float)
    triangles = split(points, np.array([polygon or range(len(points))]))[0]
    a, b, c = points[triangles.T]
    return sorted(map(sorted, triangles.tolist())), cross(b - a, c - a) / 2


@pytest.mark.parametrize("turn", range(4))
@pytest.mark.parametrize(
    ("corners", "expected"),
    [
        ([(0, 0), (3, -1), (6, 0), (3, 1)], [[0, 1, 3], [1, 2, 3]]),
        ([(0, 0), (9, -1), (5, 0), (9, 1)], [[0, 1, 2], [0, 2, 3]]),  # the shorter is outside
    ],
)
def test_a_quadrilateral_is_cut_along_its_shorter_valid_diagonal(corners, expected, turn):
    for order in (np.roll(range(4), turn), np.roll(range(4), turn)[::-1]):
        assert triangles_of(corners, order.tolist())[0] == expected


@pytest.mark.parametrize("padding", [-1, 2, 0])
def test_a_padded_triangle_stays_one(padding):
    assert triangles_of([(0, 0), (1, 0), (0, 1)], [0, 1, 2, padding])[0] == [[0, 1, 2]]


def test_a_hanging_node_makes_no_sliver():
    _, areas = triangles_of([(0, 0), (0.5, -1e-7), (1, 0), (1, 9), (0, 9)])
    assert areas.min() > 2 and areas.sum() == pytest.approx(9)


def test_ragged_polygons_are_tiled():
    random = np.random.default_rng(0)
    for count in [*range(5, 12)] * 20:
        angles = 2 * np.pi * (np.arange(count) + 0.9 * random.random(count)) / count
        corners = random.uniform(0.1, 1, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        _, areas = triangles_of(corners)
        assert areas.min() > 0
        assert areas.sum() == pytest.approx(cross(corners, np.roll(corners, -1, axis=0)).sum() / 2)
