"""Runs the four experiments at the paper's sizes, on one rank."""

from pathlib import Path

from ..report import table
from . import convergence, kelvin_wave, nearly_balanced, steady_state

folder = Path("build/paper")
rows = steady_state.main(folder) + nearly_balanced.main(folder)
rows += kelvin_wave.main(folder) + convergence.main(folder)
text = table(steady_state.HEADER, rows)
(folder / "table.md").write_text(text + "\n")
print(text)
