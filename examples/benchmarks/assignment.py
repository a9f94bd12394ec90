"""Papers to reviewers: a solve and `assign`, against SciPy's HiGHS on the bare linear program."""

import argparse

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from timing import duration, fastest, header, row, timed

import jzot

PAPERS, REVIEWERS, CANDIDATES, REVIEWS, MOST = 10_000, 5_000, 100, 3, 7


def scattered(rng, m, n):
    """Each paper's candidates and their costs, both at random."""
    return np.stack([np.sort(rng.choice(n, CANDIDATES, replace=False)) for _ in range(m)]), rng.random((m, CANDIDATES))


def topical(rng, m, n):
    """The candidates are the nearest by topic, and some topics are in fashion."""
    papers, reviewers = rng.normal(size=(m, 8)) + np.eye(8)[0] / 2, rng.normal(size=(n, 8))
    papers, reviewers = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (papers, reviewers))
    cost = 1 - papers @ reviewers.T
    columns = np.sort(np.argpartition(cost, CANDIDATES - 1, axis=1)[:, :CANDIDATES], axis=1)
    return columns, np.take_along_axis(cost, columns, 1)


def linear_program(cost):
    """A function that finds the least cost, with its matrices built beforehand."""
    (m, n), values = cost.shape, np.asarray(cost.values, float)
    loads, reviews = (
        scipy.sparse.csr_array((np.ones(len(values)), (np.asarray(index), np.arange(len(values)))), (size, len(values)))
        for index, size in ((cost.cols, n), (cost.rows, m))
    )
    return lambda: scipy.optimize.linprog(values, loads, np.full(n, MOST), reviews, np.full(m, REVIEWS), (0, 1)).fun


def race(name, cost, epsilon, theirs, least):
    m, n = cost.shape
    limits = {"gamma": 0, "capacity": MOST, "pair_capacity": 1}
    problem = jzot.Problem(cost, np.full(m, REVIEWS), np.ones(n), epsilon=epsilon, **limits)

    def ours(key=None):
        return jzot.assign(problem, jzot.solve(problem), key=key)

    first, best = timed(ours)
    for whole in (best, ours(jax.random.key(0))):
        assert np.all(whole @ np.ones(n) == REVIEWS) and np.all(whole.T @ np.ones(m) <= MOST)
    times = fastest({"best": ours, "lottery": lambda: ours(jax.random.key(0))}, seconds=0.1)
    cells = (f"{duration(seconds)}, {theirs / seconds:.1f}x" for seconds in (first, *times.values()))
    excess = np.asarray(best.values, float) @ np.asarray(cost.values, float) / least - 1
    row(name, epsilon, duration(theirs), *cells, f"{excess:.3%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the papers and reviewers by this, at most 50")
    parser.add_argument("--epsilons", type=float, nargs="+", default=[0.01, 0.003])
    options = parser.parse_args()
    if not 1 <= (shrink := options.shrink) <= REVIEWERS // CANDIDATES:
        parser.error("--shrink must lie in 1 to 50")
    m, n = PAPERS // shrink, REVIEWERS // shrink
    header("Candidates", "Epsilon", "HiGHS", "Cheapest, first call", "Cheapest", "Lottery", "Cost above HiGHS's")
    for make in (scattered, topical):
        columns, values = make(np.random.default_rng(0), m, n)
        cost = jzot.Sparse(np.arange(m).repeat(CANDIDATES), columns.ravel(), values.ravel(), (m, n))
        theirs, least = timed(linear_program(cost))
        for epsilon in options.epsilons:
            if shrink == 1:
                jax.clear_caches()  # so that each first call compiles
            race(make.__name__, cost, epsilon, theirs, least)


if __name__ == "__main__":
    main()
