"""Time and peak memory of each form of cost, in float32. Each row runs in a fresh process, so the peak is its own."""

import argparse
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial
import workloads
from timing import duration, fastest, header, row, timed

import jzot

# The sources at the usual size, and at ten times as many pairs.
SIZES = {"dense": (250_000, 2_500_000), "sparse": (250_000, 2_500_000), "pairwise": (15_811, 50_000)}
NEIGHBOURS = 10


def dense(m):
    problem = jzot.Problem(**workloads.charging(m, 10, 1.99, 1.005))
    return problem, jax.jit(jzot.solve), "solve"


def sparse(m):
    """Each car may use the ten providers nearest to it. Costs are squared distances, in the providers' spacing."""
    rng, n = np.random.default_rng(0), max(m // 25, NEIGHBOURS)
    cars, providers = (rng.random((size, 2)) * n**0.5 for size in (m, n))
    columns = np.sort(scipy.spatial.KDTree(providers).query(cars, NEIGHBOURS)[1].astype(np.int32))
    values = sum(np.float32(cars[:, [axis]] - providers[columns, axis]) ** 2 for axis in range(2))
    cost = jzot.Sparse(np.arange(m, dtype=np.int32).repeat(NEIGHBOURS), columns.ravel(), values.ravel(), (m, n))
    problem = jzot.Problem(cost, 0.1 + rng.random(m), 0.1 + rng.random(n), epsilon=1, gamma=10)
    return problem, jax.jit(jzot.solve), "solve"


def pairwise(m):
    """Points in the unit square with one of ten labels, which may not meet their own kind."""
    rng = np.random.default_rng(0)
    x, y = ((rng.random((m, 2)) ** power, rng.integers(0, 10, m)) for power in (1, 1.5))

    def distance(x, y):
        return jnp.where(x[1] == y[1], jnp.inf, jzot.squared_distance(x[0], y[0]))

    def run(problem):
        def objective(points):
            solution = jzot.solve(problem.replace(cost=jzot.Pairwise(distance, (points, x[1]), problem.cost.y)))
            return solution.objective, (solution.iterations, solution.converged)

        return jax.value_and_grad(objective, has_aux=True)(problem.cost.x[0])

    problem = jzot.Problem(jzot.Pairwise(distance, x, y), np.full(m, 1 / m), np.full(m, 1 / m), epsilon=0.1, gamma=1)
    return problem, jax.jit(run), "objective and gradient"


def sweep_against_scipy(problem):
    """The time of one more d-update, over that of SciPy's products with the matrix and its transpose, both in CSR."""
    cost = problem.cost
    matrix = scipy.sparse.csr_array((np.asarray(cost.values), (cost.rows, cost.cols)), cost.shape)
    transpose, vector = matrix.T.tocsr(), np.asarray(problem.target)
    run = jax.jit(lambda problem, sweeps: jzot.solve(problem, method="d-update", tol=0, max_iter=sweeps).residual)
    runs = {sweeps: lambda sweeps=sweeps: run(problem, sweeps) for sweeps in (1, 21)}
    times = fastest(runs | {"scipy": lambda: transpose @ (matrix @ vector)}, seconds=len(vector) / 1e5)
    return (times[21] - times[1]) / 20 / times["scipy"]


def peak_bytes():
    """Of the accelerator if there is one, and otherwise of this process."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(form, m):
    problem, run, task = {"dense": dense, "sparse": sparse, "pairwise": pairwise}[form](m)
    compiled = run.lower(problem).compile()
    seconds, result = timed(lambda: compiled(problem))
    sweeps, converged = result[0][1] if form == "pairwise" else (result.iterations, result.converged)
    if not converged:
        raise SystemExit(f"The {form} problem did not converge.")
    gigabytes = peak_bytes() / 1e9
    if form == "sparse":
        task += f"; a sweep takes {sweep_against_scipy(problem):.2f} times SciPy's"
    row(form, "{:,} x {:,}".format(*problem.shape), sweeps, duration(seconds), f"{gigabytes:.2f} GB", task)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--form", choices=SIZES, help="measure one row, in this process")
    parser.add_argument("--sources", type=int, default=1000, help="the size of that row")
    arguments = parser.parse_args()
    if arguments.form:
        return measure(arguments.form, arguments.sources)
    header("Form", "Size", "Sweeps", "Time", "Peak memory", "Task")
    for form, sizes in SIZES.items():
        for m in sizes:
            subprocess.run([sys.executable, __file__, f"--form={form}", f"--sources={m}"], check=True)


if __name__ == "__main__":
    main()
