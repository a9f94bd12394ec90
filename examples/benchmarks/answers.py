"""What `log_plan` adds to a solve and to its gradient, as the plan grows sharp and falls into blocks."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from timing import duration, fastest, header, row
from workloads import squared_distances

import jzot


def solved(cost, epsilon):
    ones = jnp.ones(len(cost))
    problem = jzot.Problem(cost, ones, ones, epsilon=epsilon, gamma=np.inf)
    return problem, jzot.solve(problem)


def logs(cost, epsilon):
    return jzot.log_plan(*solved(cost, epsilon))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=1, help="to spend on each time")
    options = parser.parse_args()
    cost = jnp.asarray(squared_distances(*np.random.default_rng(0).normal(size=(2, options.points, 16))))
    functions = {
        "solve": jax.jit(lambda cost, epsilon: solved(cost, epsilon)[1].plan),
        "logs": jax.jit(logs),
        "assignment": jax.jit(jax.grad(lambda cost, epsilon: logs(cost, epsilon).trace())),
        "row": jax.jit(jax.grad(lambda cost, epsilon: logs(cost, epsilon)[0].sum())),
    }
    header("Epsilon, over the spread", "Solve", "With `log_plan`", "Gradient of a whole assignment", "Of one row")
    for share in (0.3, 0.1, 0.03, 0.003):
        runs = {name: functools.partial(run, cost, share * float(cost.std())) for name, run in functions.items()}
        solve, *others = fastest(runs, options.seconds).values()
        row(share, duration(solve), *(f"{other / solve:.1f}x" for other in others))


if __name__ == "__main__":
    main()
