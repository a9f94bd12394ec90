"""How long the first call takes, beside OTT-JAX's. Each measurement has a fresh process, and the best counts."""

import argparse
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from timing import duration, header, row, timed

TOL, SHAPES = 1e-3, 30
LIMITS = {
    "capacity": {"gamma": 1, "capacity": 1.1 / 256},
    "pair_capacity": {"gamma": 1, "capacity": 1.1 / 256, "pair_capacity": 0.1 / 256},
}
# Each row's method and task, and the task of OTT-JAX's that it is compared with.
ROWS = {
    '`"anderson"`, under `jit`': ("anderson", "solve", "solve"),
    "The default, eager": ("accelerated", "eager", "solve"),
    "The default, under `jit`": ("accelerated", "solve", "solve"),
    "The same with flexible targets and a `capacity`": ("accelerated", "capacity", "solve"),
    "The same with a `pair_capacity` too": ("accelerated", "pair_capacity", "solve"),
    'The jitted gradient of the plan, with `"anderson"`': ("anderson", "gradient", "gradient"),
    "The same with the default": ("accelerated", "gradient", "gradient"),
    f"{SHAPES} eager solves of different shapes, 20 to 200 a side": ("accelerated", "shapes", "solve"),
}


def plan_of(method, **limits):
    """The plan as a function of the arrays, by a method of jzot's or by "ott". Importing is not timed."""
    if method == "ott":
        from ott.geometry.geometry import Geometry
        from ott.solvers import linear

        return lambda cost, *masses: linear.solve(Geometry(cost, epsilon=1.0), *masses, threshold=TOL).matrix

    import jzot

    terms = {"epsilon": 1, "gamma": np.inf} | limits
    return lambda *arrays: jzot.solve(jzot.Problem(*arrays, **terms), method=method, tol=TOL).plan


def measure(method, task):
    plan, rng = plan_of(method, **LIMITS.get(task, {})), np.random.default_rng(0)
    ((cost,), *_), weights = workloads.everyday("minibatch"), rng.normal(size=(256, 256))
    shapes = rng.integers(20, 201, (SHAPES, 2)) if task == "shapes" else [cost.shape]
    problems = [(cost[:m, :n], np.full(m, 1 / m, "f"), np.full(n, 1 / n, "f")) for m, n in shapes]
    run = jax.grad(lambda *given: jnp.vdot(plan(*given), weights)) if task == "gradient" else plan
    run = run if task in ("eager", "shapes") else jax.jit(run)
    jax.devices()
    return timed(lambda: [run(*problem) for problem in problems])[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--measure", nargs=2, metavar=("METHOD", "TASK"), help="one measurement, in this process")
    options = parser.parse_args()
    if options.measure:
        return print(measure(*options.measure))
    times = {case: [] for method, task, other in ROWS.values() for case in ((method, task), ("ott", other))}
    for _ in range(options.repeats):
        for case, seconds in times.items():
            seconds.append(float(subprocess.check_output([sys.executable, __file__, "--measure", *case])))
    header("First call", "jzot", "OTT-JAX under `jit`", "Ratio")
    for name, (method, task, other) in ROWS.items():
        ours, theirs = min(times[method, task]), min(times["ott", other])
        row(name, duration(ours), duration(theirs), f"{ours / theirs:.1f}")


if __name__ == "__main__":
    main()
