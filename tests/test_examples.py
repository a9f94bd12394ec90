"""Every example and benchmark runs, at a small size."""

import pathlib
import re
import runpy
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot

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


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """A script, as from a shell but in this process, which spares it the imports and any program that is compiled."""

    def run(script, arguments):
        path = EXAMPLES / script
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setenv("MPLBACKEND", "Agg")
        monkeypatch.setattr(sys, "argv", [str(path), *arguments.split()])
        try:
            runpy.run_path(str(path), run_name="__main__")
        except SystemExit as ending:
            if "would listen beyond loopback" in str(ending):
                pytest.skip(str(ending))
            assert not ending.code
        return capfd.readouterr().out

    jax.config.update("jax_enable_x64", False)  # not by a context, which would overrule the script's own choice
    with jax.numpy_rank_promotion("allow"):
        yield run
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path.name, marks=() if path.name == "ev_charging.py" else pytest.mark.slow)
        for path in sorted(EXAMPLES.glob("*.py"))
    ],
)
def test_example(script, run, tmp_path):
    arguments, pattern, holds = RUNS[script]
    output = run(script, arguments)
    assert holds(*map(float, re.search(pattern, output, re.DOTALL).groups()))
    assert (tmp_path / script).with_suffix(".png").exists()


CELL, SKIP = rf" \$?{NUMBER}[^|]*\|", r"[^|]*\|"
# As for the examples. A time may be anything, so what must hold is of the figures that say how right the answers are.
BENCHMARKS = {
    "speed.py square --shrink=100": (
        rf"\| square \|.*x \|.*x \|.* off by {NUMBER} \| (?:OTT|POT)",
        lambda off: off < 1e-3,
    ),
    "overheads.py --shrink=1000": (
        rf"in cost matrices \|{CELL}.*memory, likewise \|{CELL}",
        lambda a, b: 1 < a < 5 < b < 11,
    ),
    "scale.py --form=sparse --sources=500": (rf"500 x 20 \|{CELL}.*times SciPy's", lambda sweeps: 0 < sweeps < 20),
    "scale.py --form=pairwise --sources=200": (rf"200 x 200 \|{CELL}", lambda sweeps: 0 < sweeps < 20),
    "large.py --measure cells 300 peer": (
        rf"300 \|{SKIP}{CELL}{SKIP}{CELL}",
        lambda *residuals: max(residuals) <= 1e-3,
    ),
    "fitting.py --shrink=7": (rf"{NUMBER} in an estimate, {NUMBER} in a", lambda *differences: max(differences) < 1e-5),
    "charging.py --shrink=30": (rf"10 kW \|{CELL}{CELL}", lambda most, delivered: 0 <= most - delivered < 0.01),
    "answers.py --points=12 --seconds=0.01": (rf"\| 0.003 \|{CELL * 4}", lambda *times: min(times) > 0),
    "panels.py --shrink=30 --only=race": (rf"half \| {NUMBER}, {NUMBER} \|", lambda ours, best: abs(ours - best) < 0.1),
    "assignment.py --shrink=50 --epsilons 0.01": (rf"topical \|.* {NUMBER}% \|", lambda excess: abs(excess) < 0.1),
    "training.py --shrink=50 --only=divergence --epsilons=0.5": (
        rf"0.5 std \|{CELL * 5}",
        lambda *times: min(times) > 0,
    ),
    "training.py --shrink=50 --only=sweep": (rf"512 dimensions \|{CELL * 3}", lambda *times: np.isfinite(times).all()),
    "stress_derivatives.py martingales --problems=2 --dtypes=float64 --kinds 0": (
        rf"float64 \| {NUMBER}, {NUMBER}, {NUMBER} \|",
        lambda *counts: counts == (2, 0, 0),
    ),
    "gromov.py --generated=40": (rf"jzot, \d+ rounds \|{SKIP * 2}{CELL}.*POT.*OTT-JAX", lambda move: move <= 1e-6),
    "stress.py bands --problems=4": (rf"float64 \|{CELL}.*float32 \|{CELL}", lambda *solved: solved == (2, 2)),
    "first_call.py --measure anderson solve": (rf"^{NUMBER}$", lambda seconds: seconds > 0),
    "everyday.py routing --shrink=20 --method=anderson": (
        rf"x \| {NUMBER} and .*geometric mean",
        lambda error: error < 2e-3,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", BENCHMARKS)
def test_benchmark(command, run):
    (script, _, arguments), (pattern, holds) = command.partition(" "), BENCHMARKS[command]
    output = run(f"benchmarks/{script}", arguments)
    assert holds(*map(float, re.search(pattern, output, re.DOTALL).groups())), output
