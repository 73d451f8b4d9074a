"""The demos and the manual's examples run, and say what they claim."""

import re
import shlex

import numpy as np
import pytest
from PIL import Image
from support import ROOT, python

from balanced_adapt.cli.main import main
from balanced_adapt.cli.parser import build_parser
from demos import layered_lens, own_loop, three_strategies

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def strictly(code, folder):
    strict = "import warnings, balanced_adapt as ba\n"
    strict += "warnings.simplefilter('error', ba.TransferWarning)"
    return python("-c", f"{strict}\n{code}", cwd=folder)


def test_an_example_that_warns_would_fail(tmp_path):
    code = "import firedrake as fd\n"
    code += "q = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), 'CG', 1))"
    result = strictly(code + "; ba.transfer(q, fd.SquareMesh(2, 2, 1.01))", tmp_path)
    assert result.returncode and "TransferWarning: The coastlines differ" in result.stderr


def test_a_users_own_loop():
    assert own_loop.run("balanced") < 1e-12 < 1e-4 < own_loop.run("galerkin")


def test_the_main_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "sys.argv", ["demo", "--adapts", "2", "--picture", str(tmp_path / "demo.png")]
    )
    three_strategies.main()
    waves, found = (
        dict(re.findall(r"^\| ([\w-]+) +\| (\de.\d+)", part, re.M))
        for part in capsys.readouterr().out.split("steady eddy")
    )
    assert float(waves["balanced-quiet"]) < float(waves["galerkin"]) / 1000
    assert (
        float(found["balanced"]) < 1e-12 < 1e-4 < float(found["galerkin"]) < float(found["grandy"])
    )
    assert Image.open(tmp_path / "demo.png").width > 1000


@pytest.mark.slow
def test_the_layered_demo(tmp_path, monkeypatch, capsys):
    picture = tmp_path / "lens.png"
    monkeypatch.setattr("sys.argv", ["demo", "--remeshes", "1", "--picture", str(picture)])
    layered_lens.main()
    found = dict(re.findall(r"^\| (\w+) +\| (\de.\d+)", capsys.readouterr().out, re.M))
    assert float(found["balanced"]) < 1e-11 < 1e-3 < float(found["galerkin"])
    assert Image.open(picture).width == 1000


@pytest.mark.parametrize(
    "page", [each for each in PAGES if blocks(each, "python")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_python_examples(page, tmp_path):
    """A page's examples run one after another, and their asserts hold."""
    result = strictly("\n".join(blocks(page, "python")), tmp_path)
    assert result.returncode == 0, result.stderr


def test_the_first_runs_transfer_and_differ_to_the_eye(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in blocks(ROOT / "docs" / "running.md", "sh")[0].splitlines()[2:]:
        assert main(shlex.split(line, comments=True)[1:]) == 0
    assert capsys.readouterr().out.count("It made 10 transfers in 10 cycles") == 2
    picture = np.asarray(Image.open("out/balanced/maps.png").convert("L"))
    lowest_row = picture[-len(picture) // 3 :, : int(0.87 * picture.shape[1])]
    ours, galerkins = ((half < 120).mean() for half in np.array_split(lowest_row, 2, axis=1))
    assert galerkins > 2 * ours


def test_command_examples_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line.partition("balanced-adapt ")[2], comments=True)
        for line in lines
        if re.match(r"(mpiexec -n \d )?balanced-adapt ", line)
    ]
    assert {build_parser().parse_args(each).command for each in commands} == {
        "run",
        "transfer",
        "plot",
        "list",
        "check",
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]
