"""How long the first call takes, beside OTT-JAX. Each measurement has a fresh process, and the best counts."""

import argparse
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from timing import duration, header, row, timed

EPSILON, GAMMA, SHAPES = 0.02, 10.0, 30


def plan_of(library):
    """The plan as a function of the arrays, with each library's defaults. Importing is not timed."""
    if library == "jzot":
        import jzot

        return lambda cost, source, target, allowed: (
            jzot.solve(jzot.Problem(cost, source, target, epsilon=EPSILON, gamma=GAMMA, allowed=allowed)).plan
        )

    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    def plan(cost, source, target, allowed):
        geometry = Geometry(jnp.where(allowed, cost, jnp.inf), epsilon=EPSILON)
        return linear.solve(geometry, source, target, tau_b=GAMMA / (1 + GAMMA)).matrix

    return plan


def arrays(m, n):
    arguments = workloads.clouds(m, n, EPSILON, GAMMA)
    return [arguments[name] for name in ("cost", "source", "target", "allowed")]


def measure(library, task):
    plan, rng = plan_of(library), np.random.default_rng(0)
    jax.devices()
    if task == "shapes":
        problems = [arrays(m, n) for m, n in rng.integers(20, 201, (SHAPES, 2))]
        return timed(lambda: [plan(*problem) for problem in problems])[0]
    given, weights = arrays(200, 200), rng.normal(size=(200, 200))
    run = plan if task == "solve" else jax.grad(lambda *given: jnp.vdot(plan(*given), weights))
    return timed(lambda: jax.jit(run)(*given))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--measure", nargs=2, metavar=("LIBRARY", "TASK"), help="one measurement, in this process")
    options = parser.parse_args()
    if options.measure:
        return print(measure(*options.measure))
    times = {(library, task): [] for task in ("solve", "gradient") for library in ("jzot", "ott")} | {
        ("jzot", "shapes"): []
    }
    for _ in range(options.repeats):
        for case, seconds in times.items():
            seconds.append(float(subprocess.check_output([sys.executable, __file__, "--measure", *case])))
    best = {case: min(seconds) for case, seconds in times.items()}
    header("First call", "jzot", "Beside", "Ratio")
    for name, task in (("Jitted solve", "solve"), ("Jitted gradient of the plan", "gradient")):
        ours, theirs = best["jzot", task], best["ott", task]
        row(name, duration(ours), f"OTT-JAX, {duration(theirs)}", f"{ours / theirs:.1f}")
    many, one = best["jzot", "shapes"], best["jzot", "solve"]
    row(f"{SHAPES} eager solves of different shapes", duration(many), "one first solve", f"{many / one:.1f}")


if __name__ == "__main__":
    main()
