"""Gromov-Wasserstein between two assays of the same cells, against POT and OTT-JAX.

The cells are snare_cells/ in the folder that JZOT_REFERENCE_DATA names; see docs/gromov.md.
"""

import argparse
import functools
import itertools
import os
import pathlib
import warnings

import jax
import numpy as np
import ot
from ott.geometry.geometry import Geometry
from ott.problems.quadratic.quadratic_problem import QuadraticProblem
from ott.solvers.linear.acceleration import Momentum
from ott.solvers.linear.sinkhorn import Sinkhorn
from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph
from timing import duration, fastest, header, row, timed

import jzot

EPSILON, TOL, NEIGHBOURS, MOST_ROUNDS = 1e-3, 1e-6, 110, 400
# Sinkhorn's iterations in each round, and their momentum. The first is the fastest on the cells.
SETTINGS = list(dict.fromkeys([(20, 1.7), *itertools.product((10, 15, 20, 30, 50), (1.0, 1.5, 1.7, 1.8, 1.9))]))
LOSSES = {"the objective": lambda solution: solution.objective, "the plan": lambda solution: solution.plan.trace()}


def snare_cells(folder):
    """The chromatin and the expression of each cell, scaled to length 1."""
    assays = (np.load(pathlib.Path(folder) / "snare_cells" / f"{name}.npy") for name in ("chromatin", "expression"))
    return [assay / np.linalg.norm(assay, axis=1, keepdims=True) for assay in assays]


def generated_cells(count):
    rng = np.random.default_rng(0)
    state = rng.normal(size=(count, 3)) * 0.4 + np.eye(3)[rng.choice(3, count, p=[0.5, 0.3, 0.2])]
    return [state @ rng.normal(size=(3, features)) + 0.1 * rng.normal(size=(count, features)) for features in (19, 10)]


def hops(cells):
    """In the graph that joins each cell to its nearest, over the most."""
    graph = kneighbors_graph(cells, min(NEIGHBOURS, len(cells) // 8), metric="correlation", include_self=True)
    counts = shortest_path(graph, directed=False, unweighted=True)
    return np.minimum(counts / counts[np.isfinite(counts)].max(), 1)


def problem_of(count):
    masses = np.full(count, 1 / count)
    return jzot.Problem(np.zeros((count, count)), masses, masses, epsilon=EPSILON, gamma=np.inf)


def closer_than_the_match(plan, cells):
    """FOSCTTM: the share of cells that are closer than a cell's true match, once it is mapped by the plan."""
    distances = cdist(plan @ cells / plan.sum(axis=1, keepdims=True), cells)
    match = np.diag(distances)
    return ((distances < match[:, None]).sum() + (distances < match[None]).sum()) / (2 * len(cells) * (len(cells) - 1))


def next_move(plan, source, target):
    """How far one exact round would move the plan, in L1."""
    if not np.isfinite(plan).all():
        return np.inf
    gradient = (
        2 * ((source**2 @ plan.sum(axis=1))[:, None] + (target**2 @ plan.sum(axis=0))[None])
        - 4 * source @ plan @ target
    )
    return abs(np.asarray(jzot.solve(problem_of(len(plan)).replace(cost=gradient)).plan) - plan).sum()


def by_ott(iterations, momentum, rounds, source, target):
    """Its linear cost is half the gradient, so it takes half the epsilon. Its warm start needs the log mode."""
    counts = {"min_iterations": iterations, "max_iterations": iterations, "inner_iterations": iterations}
    inner = Sinkhorn(momentum=Momentum(value=momentum), **counts)
    solver = GromovWasserstein(inner, EPSILON / 2, warm_start=True, min_iterations=rounds, max_iterations=rounds)
    return solver(QuadraticProblem(Geometry(source), Geometry(target))).matrix


def tuned_ott(settings, costs):
    """The time, plan and name of the fastest setting, with just the rounds that it needs; or None."""
    best = None
    for setting in settings:
        rounds, last, plan = 20, None, None
        while rounds <= MOST_ROUNDS:
            program = jax.jit(functools.partial(by_ott, *setting, rounds)).lower(*costs).compile()
            seconds, plan = timed(functools.partial(program, *costs))
            if best and seconds > best[0]:
                break
            if (move := next_move(plan := np.asarray(plan), *costs)) <= TOL:
                seconds = min(seconds, timed(functools.partial(program, *costs))[0])
                best = seconds, plan, "OTT-JAX, {} rounds of {} iterations with momentum {}".format(rounds, *setting)
                break
            # The move shrinks by a factor each round, and ever more slowly, so this guess is not too many.
            rate = np.log(last[1] / move) / (rounds - last[0]) if last and move < last[1] else np.inf
            more = int(np.log(move / TOL) / rate) if rate < np.inf else rounds
            last, rounds = (rounds, move), rounds + int(np.clip(more, 2, rounds))
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generated", type=int, metavar="CELLS", help="use this many generated cells, at least 40")
    parser.add_argument("--retune", action="store_true", help="race all of OTT-JAX's settings")
    options, folder = parser.parse_args(), os.environ.get("JZOT_REFERENCE_DATA")
    if options.generated is None and not folder:
        parser.error("set JZOT_REFERENCE_DATA, or give --generated=1000")
    if options.generated is not None and options.generated < 40:
        parser.error("--generated must be at least 40")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="ot")
    assays = generated_cells(options.generated) if options.generated else snare_cells(folder)
    costs, problem = [hops(assay) for assay in assays], problem_of(len(assays[0]))

    def ours(*costs):
        return jzot.gromov_wasserstein(problem, *costs, tol=TOL)

    first, solution = timed(lambda: ours(*costs))
    warm = fastest({"jzot": lambda: ours(*costs)}, seconds=0.1)["jzot"]
    header("Solver", "Time", "Over jzot's", "A further round moves", "FOSCTTM")

    def report(seconds, plan, name):
        plan = np.asarray(plan)
        figures = f"{next_move(plan, *costs):.0e}", f"{closer_than_the_match(plan, assays[1]):.4f}"
        row(name, duration(seconds), f"{seconds / warm:.1f}", *figures)

    report(warm, solution.plan, f"jzot, {solution.iterations} rounds")
    report(first, solution.plan, "jzot's first call")
    for name, loss in LOSSES.items():
        gradient = jax.jit(jax.grad(lambda *costs, loss=loss: loss(ours(*costs)), (0, 1)))
        seconds = fastest({name: functools.partial(gradient, *costs)}, seconds=0.1)[name]
        row(f"jzot, with a gradient of {name} in both costs", duration(seconds), f"{seconds / warm:.1f}", "", "")
    report(*timed(lambda: ot.gromov.entropic_gromov_wasserstein(*costs, epsilon=EPSILON)), "POT, by default")
    if best := tuned_ott(SETTINGS if options.retune else SETTINGS[:1], costs):
        report(*best)
    else:
        row("OTT-JAX", "fails", "", "", "")


if __name__ == "__main__":
    main()
