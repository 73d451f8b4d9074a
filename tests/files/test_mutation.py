"""A quick sample of what `make mutate` does."""

from itertools import islice

import pytest
from mutation import samples, trials


@pytest.mark.parametrize("reader", samples())
def test_damaged_files_are_read_or_refused_in_one_line(tmp_path, capfd, reader):
    assert set(islice(trials(reader, tmp_path), 80)) == {"read", "refused"}
    assert capfd.readouterr() == ("", "")
