"""Large clouds in float32, to a residual of 1e-3. Each row runs in a fresh process, so the peak memory is its own.

Times are also given in passes: the time of one hand-written blocked sweep over all pairs, in the same process.
"""

import argparse
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from scale import peak_bytes
from timing import duration, header, keep_all_digits, row, timed

import jzot

TOL = 1e-3
# OTT-JAX halves its epsilon at each stretch, from this many times the true one. Without that and its momentum, it is
# still at a residual of 0.13 in the plane after 3,000 iterations. These did best of 15 settings, on 1,000 points.
HEAT, MOMENTUM = 32, {"plane": 1.9, "cells": 1.8}
COLUMNS = {
    "solve": ("Sweeps", "Solve", "Passes", "Compiling", "Peak memory"),
    "gradient": ("Solve", "With the objective's gradient", "With a gradient of the plan"),
    "easy": ("Sweeps", "Solve, at 100 times the epsilon", "Passes", "Plain sweeps", "Their time, over that"),
    "peer": ("jzot", "Its residual", "OTT-JAX", "Its residual", "Its iterations", "Its time, over jzot's"),
}


def one_pass(blocks, y, scaling, epsilon):
    """Sinkhorn's sweep as one would write it, with no guard against overflow or forbidden pairs."""
    squares = (y * y).sum(axis=1)

    def add(sums, x):
        products = x @ y.T
        kernel = jnp.exp((2 * products - (x * x).sum(axis=1)[:, None] - squares[None]) / epsilon)
        return sums + (1 / (kernel @ scaling)) @ kernel, None

    return jax.lax.scan(add, jnp.zeros(len(y)), blocks)[0]


def time_of_a_pass(x, y, epsilon):
    """From the median of five runs over at most 10⁹ pairs."""
    size = min(len(x), max(8, 2**20 // len(y)))
    rows = min(len(x), 10**9 // len(y)) // size * size
    run = functools.partial(jax.jit(one_pass), x[:rows].reshape(-1, size, x.shape[1]), y, jnp.ones(len(y)), epsilon)
    return np.median([timed(run)[0] for _ in range(6)][1:]) * len(x) / rows


def solve(x, y, epsilon, gamma, **options):
    masses = jnp.full(len(x), 1 / len(x))
    problem = jzot.Problem(jzot.Pairwise(jzot.squared_distance, x, y), masses, masses, epsilon=epsilon, gamma=gamma)
    return jzot.solve(problem, tol=TOL, **options)


def run(function, *arguments):
    """The time to compile, the time to run, and the result."""
    compiling, compiled = timed(lambda: jax.jit(function).lower(*arguments).compile())
    return compiling, *timed(lambda: compiled(*arguments))


def solved(x, y, epsilon, gamma, **options):
    compiling, seconds, solution = run(functools.partial(solve, epsilon=epsilon, gamma=gamma, **options), x, y)
    if not solution.converged:
        raise SystemExit(f"It did not converge: {solution}")
    return compiling, seconds, solution


def true_residual(x, y, epsilon, gamma, g):
    """In NumPy and float64, of the plan whose rows answer these target potentials exactly."""
    x, y, logs = np.float64(x), np.float64(y), np.float64(g) / epsilon
    totals = np.zeros(len(y))
    for block in np.array_split(x, -(-len(x) // 256)):
        exponents = logs - workloads.squared_distances(block, y) / epsilon
        kernel = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        totals += 1 / (len(x) * kernel.sum(axis=1)) @ kernel
    demand = np.exp(-(logs - logs.min()) / gamma)  # at its best level, as jzot measures it
    return abs(totals - demand / demand.sum()).sum()


def by_ott(x, y, epsilon, gamma, momentum):
    """Its time, residual and iterations. It runs in stretches, and only the checks between them are not timed."""
    from jax.interpreters import batching
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

    # OTT-JAX 0.6 batches with this function, which JAX 0.12.2 has dropped. It is false for all arrays.
    vars(batching).setdefault("is_vmappable", lambda _: False)

    def stretch(x, y, potentials, heat):
        geometry = PointCloud(x, y, epsilon=heat * epsilon, batch_size=min(len(x), 2**20 // len(y)))
        problem = LinearProblem(geometry, tau_b=1 - 1 / (1 + gamma))
        solver = Sinkhorn(min_iterations=20, max_iterations=20, inner_iterations=20, momentum=Momentum(value=momentum))
        result = solver(problem, init=potentials)
        return result.f, result.g

    potentials, seconds, iterations, residual = (jnp.zeros(len(x)), jnp.zeros(len(y))), 0, 0, np.inf
    compiled = jax.jit(stretch).lower(x, y, potentials, 1.0).compile()
    while residual > TOL and iterations < 2000:
        heat = max(HEAT / 2 ** (iterations // 20), 1.0)
        more, potentials = timed(functools.partial(compiled, x, y, potentials, heat))
        seconds, iterations = seconds + more, iterations + 20
        residual = true_residual(x, y, epsilon, gamma, potentials[1])
    return seconds, residual, iterations


def measure(name, points, task):
    x, y, epsilon, gamma = workloads.large(name, points)
    x, y, epsilon = jnp.asarray(x), jnp.asarray(y), epsilon * (100 if task == "easy" else 1)
    before = time_of_a_pass(x, y, epsilon)
    compiling, seconds, solution = solved(x, y, epsilon, gamma)
    passes = f"{2 * seconds / (before + time_of_a_pass(x, y, epsilon)):.1f}"
    if task == "solve":
        return solution.iterations, duration(seconds), passes, duration(compiling), f"{peak_bytes() / 1e9:.2f} GB"
    if task == "easy":
        _, plain, other = solved(x, y, epsilon, gamma, method="anderson")
        return solution.iterations, duration(seconds), passes, other.iterations, f"{plain / seconds:.2f} times"
    if task == "gradient":
        losses = lambda found: found.objective, lambda found: jnp.square(points * (found.plan @ y)).mean()
        times = (run(jax.grad(lambda x, loss=loss: loss(solve(x, y, epsilon, gamma))), x)[1] for loss in losses)
        return duration(seconds), *(f"{duration(each)}, {each / seconds:.2f} times" for each in times)
    ours = true_residual(x, y, epsilon, gamma, solution.target_potential)
    theirs, residual, iterations = by_ott(x, y, epsilon, gamma, MOMENTUM[name])
    ratio = f"{theirs / seconds:.1f} times"
    return duration(seconds), f"{ours:.1e}", duration(theirs), f"{residual:.1e}", iterations, ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=3, metavar=("CLOUDS", "POINTS", "TASK"), help="one row, in this process")
    parser.add_argument("--only", choices=COLUMNS, help="one table")
    arguments = parser.parse_args()
    keep_all_digits()
    if arguments.measure:
        name, points, task = arguments.measure
        return row(name, f"{int(points):,}", *measure(name, int(points), task))
    sizes = {"solve": (10_000, 40_000, 100_000), "gradient": (40_000,), "easy": (40_000,), "peer": (8192,)}
    for task in [arguments.only] if arguments.only else COLUMNS:
        header("Clouds", "Points", *COLUMNS[task])
        for points in sizes[task]:
            for name in ("plane", "cells"):
                subprocess.run([sys.executable, __file__, "--measure", name, str(points), task], check=True)


if __name__ == "__main__":
    main()
