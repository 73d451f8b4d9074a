"""Short runs, and what they wrote."""

from balanced_adapt.cli.main import main
from balanced_adapt.files.runs import ugrid
from balanced_adapt.files.runs.folder import RunFolder

SMALL = ["--cells", "500", "--steps", "3", "--interval", "5e5"]


def run(folder, *options):
    return main(["run", *SMALL, "--output", str(folder), *map(str, options)])


def series(folder):
    return RunFolder(folder).read_series()[1]


def last_values(folder):
    return [field.values for field in ugrid.load(RunFolder(folder).states()[-1]).fields]
