"""Every example and benchmark runs, at a small size."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

EXAMPLES = pathlib.Path(__file__).parent.parent / "examples"
NUMBER = r"(-?[\d.]+(?:e[-+]\d+)?)"
# Each example's arguments, a pattern for figures that it prints, and what must hold of them.
RUNS = {
    "ev_charging.py": ("--cars=500", rf"need {NUMBER} and receive {NUMBER}\.", lambda need, got: need == got),
    "hidden_tariffs.py": ("--districts=100", rf"in a tariff: {NUMBER}", lambda error: error < 1),
    "gravity_table.py": ("--regions=15", rf"largest miss is {NUMBER}", lambda miss: miss < 4),
    "flow_matching.py": (
        "--steps=150",
        rf"Without the mask: {NUMBER}%.*With the mask: {NUMBER}%",
        lambda unmasked, masked: unmasked < 20 and masked > 90,
    ),
    "digits_metric.py": ("--steps=100", rf"before: {NUMBER}%.*after: {NUMBER}%", lambda old, new: new > old + 5),
    "smart_charging.py": (
        "--cars=300",
        rf"the limit: peak {NUMBER}.*limit is {NUMBER}",
        lambda peak, most: peak == most,
    ),
    "reviewers.py": (
        "--papers=60 --draws=5",
        rf"entry: {NUMBER} papers.*"
        + rf": {NUMBER} papers.*?, {NUMBER} lack.*? {NUMBER} loads.*" * 2
        + rf"pair is {NUMBER}\.",
        lambda rounded, *others: rounded > 0 and others == (0, 0, 0, 0, 0, 0, 0.5),
    ),
    "domain_adaptation.py": (
        "",
        rf"Upright images: {NUMBER}%.*without the mask: {NUMBER}%.*with the mask: {NUMBER}%",
        lambda plain, unmasked, masked: plain + 20 < unmasked < masked,
    ),
    "mirror.py": ("", rf"alone: {NUMBER}%.*types: {NUMBER}%", lambda alone, told: alone < 20 and told > 80),
    "scenarios.py": ("--scenarios=4", rf"{NUMBER} of {NUMBER} problems", lambda solved, all: solved == all),
    "two_processes.py": ("--cars=2000", rf"by {NUMBER}\..*by {NUMBER}\.", lambda *errors: max(errors) < 1e-9),
}


def run(script, arguments, folder):
    command, environment = [sys.executable, EXAMPLES / script, *arguments.split()], os.environ | {"MPLBACKEND": "Agg"}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=400)
    if "would listen beyond loopback" in result.stderr:
        pytest.skip(result.stderr)
    assert result.returncode == 0 and "ConvergenceWarning" not in result.stderr, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path.name, marks=() if path.name == "ev_charging.py" else pytest.mark.slow)
        for path in sorted(EXAMPLES.glob("*.py"))
    ],
)
def test_example(script, tmp_path):
    arguments, pattern, holds = RUNS[script]
    output = run(script, arguments, tmp_path)
    assert holds(*map(float, re.search(pattern, output, re.DOTALL).groups()))
    assert (tmp_path / script).with_suffix(".png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("speed.py", "square --shrink=100", r"\| square \|.*x \|.*x \|.*(OTT|POT)"),
        ("overheads.py", "--shrink=1000", "london's memory"),
        ("scale.py", "--form=sparse --sources=500", "times SciPy's"),
        ("scale.py", "--form=pairwise --sources=200", "200 x 200"),
        ("large.py", "--measure cells 300 peer", r"\| cells \| 300 \|.* times \|"),
        ("fitting.py", "--shrink=7", "Largest relative difference"),
        ("charging.py", "--shrink=30", r"\| none \|"),
        ("answers.py", "--points=12 --seconds=0.01", r"\| 0.003 \|.*x \|"),
        ("panels.py", "--shrink=30 --only=race", r"\| half \|"),
        ("assignment.py", "--shrink=50 --epsilons 0.01", r"\| topical \| 0.01 \|.* -?0.0\d\d% \|"),
        ("training.py", "--shrink=50 --only=divergence --epsilons=0.5", r"\| epsilon 0.5 std \|.* times"),
        ("training.py", "--shrink=50 --only=sweep", r"\| 512 dimensions \|.* times"),
        (
            "stress_derivatives.py",
            "clustered_clouds --problems=4 --dtypes=float32",
            r"float32 \| 4, 0, 0( \| [1-4], \d, 0){2}",
        ),
        ("gromov.py", "--generated=40", r"\| POT, by default \|.*\n\| OTT-JAX"),
        ("stress.py", "bands --problems=4", r"\| bands \| float64 \| 2 \| 0 \| 0 \| 0 \|"),
        ("first_call.py", "--measure anderson solve", rf"^{NUMBER}$"),
        ("everyday.py", "routing --shrink=20 --method=anderson", r"\| geometric mean \|.*x \|.*x \|"),
    ],
)
def test_benchmark(script, arguments, expected, tmp_path):
    assert re.search(expected, run(f"benchmarks/{script}", arguments, tmp_path))
