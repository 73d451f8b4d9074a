"""Runs one benchmark or study, by its name: make benchmark ARGS="gains --cases kelvin"."""

import argparse
import runpy
import sys
from pathlib import Path

BENCHMARKS = ["transfers", "gains", "decay", "ranks", "factorising"]
BENCHMARKS += ["extruded", "memory", "reading", "sphere"]
STUDIES = sorted(each.stem for each in Path(__file__).with_name("studies").glob("[a-z]*.py"))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", nargs="?", choices=[*BENCHMARKS, *STUDIES], default="transfers")
parser.add_argument("arguments", nargs=argparse.REMAINDER, help="those of that benchmark")
chosen = parser.parse_args()
sys.argv[1:] = chosen.arguments
module = f"studies.{chosen.name}" if chosen.name in STUDIES else chosen.name
runpy.run_module(f"benchmarks.{module}", run_name="__main__", alter_sys=True)
