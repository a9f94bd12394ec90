"""The paper's experiment: cars share out their needs among ten providers, some of which refuse some cars.

Corless, Quinn, Boufelja and Shorten, "Algorithms for constrained optimal transport". Try `--cars 2500000` for London.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jzot

PROVIDERS, RUNS, STEPS = 10, 10, 20


def random_problem(cars: int, seed: int) -> jzot.Problem:
    uniform = np.random.default_rng(seed).random
    # Counting from 1, even providers do not serve even cars.
    allowed = np.ones((cars, PROVIDERS), bool)
    allowed[1::2, 1::2] = False
    cost, needs, supplies = uniform((cars, PROVIDERS)), uniform(cars), uniform(PROVIDERS)
    return jzot.Problem(cost, needs, supplies, epsilon=1.99, gamma=1.005, allowed=allowed)


@jax.jit
def plan_changes(problem: jzot.Problem) -> jax.Array:
    """How far each step of Algorithm 1 moves the plan."""

    def step(state, _):
        new = jzot.c_update(problem, state)
        return new, jnp.abs(new.plan - state.plan).sum()

    return jax.lax.scan(step, jzot.c_init(problem), length=STEPS)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cars", type=int, default=10_000)
    parser.add_argument("--output", default="ev_charging.png")
    arguments = parser.parse_args()
    if arguments.cars < 1:
        parser.error("--cars must be at least 1")
    jax.config.update("jax_enable_x64", True)

    problem = random_problem(arguments.cars, seed=0)
    solution = jzot.solve(problem)
    print(solution, "\nprovider   nominal     delivered")
    for index, (nominal, delivered) in enumerate(zip(problem.target, solution.target_marginal, strict=True), 1):
        print(f"{index:8} {nominal:9.3f} {delivered:13.3f}")
    print(f"The cars need {problem.source.sum():.3f} and receive {solution.plan.sum():.3f}.")

    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    for seed in range(RUNS):
        changes = plan_changes(random_problem(arguments.cars, seed))
        left.plot(np.arange(1, STEPS + 1), jnp.log(changes) / jnp.log(changes[0]), linewidth=1)
    left.set(title=f"Algorithm 1, {RUNS} runs", xlabel="step", ylabel="log change / log first change")
    left.locator_params(axis="x", integer=True)
    jzot.plot.plan(problem, solution, ax=middle).set(title="The plan", xlabel="provider, from 0")
    jzot.plot.marginals(problem, solution, ax=right).set(title="Energy", xlabel="provider, from 0")
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
