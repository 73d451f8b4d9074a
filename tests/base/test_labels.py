"""Pictures are labelled as a person would write."""

from balanced_adapt.base.labels import duration
from demos.report import length


def test_durations():
    found = map(duration, (0, 0.25, 90, 1000, 7200, 1e5, 86400 * 1500))
    assert list(found) == ["0 s", "0.25 s", "90 s", "16.7 min", "2 h", "27.8 h", "1500 days"]


def test_lengths():
    found = map(length, (120, 0.2, 0.0991, 9e-3, 3.14e-5, 1e-14))
    assert list(found) == ["120 m", "0.2 m", "99 mm", "9 mm", "31 µm", "0 m, to rounding"]
