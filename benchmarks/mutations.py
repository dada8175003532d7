"""Breaks the numerical code at random places, one at a time, and lists the breaks that survive.

python benchmarks/mutations.py [--count 40] [--seed 0] [--only NUMBER ...]

It works on a copy of the checkout. A break survives if the tests of its file all pass.
"""

import argparse
import ast
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_ROBUST = ["core/test_information.py", "core/test_freedom.py", "core/test_robust.py", "promises"]
_TOTAL = ["core/test_information.py", "posterior/test_total.py", "posterior/test_cancellation.py"]
_PLACES = ["posterior/test_places_and_panels.py"]
TESTS = {
    "core/cancellation.py": _TOTAL,
    "core/jackknife.py": ["core/jackknife", "posterior/test_closed_forms.py"],
    "core/kernel.py": ["core/test_kernel.py", *_ROBUST],
    "core/monte_carlo.py": [*_ROBUST, "posterior/test_calibration.py"],
    "core/places.py": _PLACES,
    "core/robust.py": _ROBUST,
    "core/surveys.py": ["posterior/test_surveys.py"],
    "core/total.py": [*_TOTAL, *_ROBUST],
    "core/variance.py": [*_ROBUST, *_PLACES],
    "language/densities.py": ["language"],
    "language/functions.py": ["language"],
    "posterior/averages.py": ["posterior/test_averages.py"],
}
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}


def operations(tree):
    return [n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and type(n.op) in SWAPS]


def broken(source, position):
    """The source with one arithmetic operator swapped, and a description."""
    tree = ast.parse(source)
    node = operations(tree)[position]
    node.op = SWAPS[type(node.op)]()
    return ast.unparse(tree), f"{node.lineno} {ast.unparse(node)[:70]}"


def survives(copy, name):
    tests = [f"tests/{each}" for each in TESTS[name]]
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "-p", "no:cacheprovider", *tests]
    status = subprocess.run(command, cwd=copy, capture_output=True).returncode
    if status not in (0, 1, 2):
        sys.exit(f"pytest could not run {tests}")
    return status == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+")
    options = parser.parse_args()
    sources = {name: (ROOT / "bayes_ij" / name).read_text() for name in TESTS}
    places = [
        (name, position)
        for name, source in sources.items()
        for position in range(len(operations(ast.parse(source))))
    ]
    chosen = random.Random(options.seed).sample(places, options.count)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "checkout")
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "__pycache__"))
        Path(folder, "shared").symlink_to(ROOT.parent / "shared")
        for number in options.only or range(options.count):
            name, position = chosen[number]
            text, where = broken(sources[name], position)
            (copy / "bayes_ij" / name).write_text(text)
            outcome = "SURVIVES" if survives(copy, name) else "caught"
            (copy / "bayes_ij" / name).write_text(sources[name])
            print(f"{number} {outcome} {name}:{where}", flush=True)


if __name__ == "__main__":
    main()
