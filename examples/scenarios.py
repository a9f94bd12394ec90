"""What does firmness cost? One compiled call solves every gamma under every demand scenario."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jzot

DISTRICTS, PROVIDERS = 120, 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=200)
    parser.add_argument("--output", default="scenarios.png")
    arguments = parser.parse_args()

    rng = np.random.default_rng(0)
    km = np.linalg.norm(rng.uniform(0, 20, (DISTRICTS, 1, 2)) - rng.uniform(0, 20, (1, PROVIDERS, 2)), axis=2)
    allowed = km <= np.maximum(9, km.min(axis=1, keepdims=True))
    supply = rng.dirichlet(np.full(PROVIDERS, 4))
    demands = rng.dirichlet(np.ones(DISTRICTS), arguments.scenarios)
    gammas = np.logspace(-1, 3, 13)

    def outcome(gamma: jax.Array, demand: jax.Array) -> tuple:
        solution = jzot.solve(jzot.Problem(km, demand, supply, epsilon=0.5, gamma=gamma, allowed=allowed))
        return solution.transport_cost, 50 * jnp.abs(solution.target_marginal - supply).sum(), solution.converged

    distance, excess, converged = jax.jit(jax.vmap(jax.vmap(outcome, (None, 0)), (0, None)))(gammas, demands)
    # Compiled code cannot warn, so each member's flag is there to be read.
    print(f"{converged.sum()} of {converged.size} problems converged.")

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, values, name in zip(axes, (distance, excess), ("mean km", "% of demand above supply"), strict=True):
        low, median, high = np.percentile(values, [5, 50, 95], axis=1)
        print(f"{name}: {median[0]:.2f} at gamma {gammas[0]:g}, {median[-1]:.2f} at gamma {gammas[-1]:g}")
        ax.fill_between(gammas, low, high, color="#8db8dc", label="90% of scenarios")
        ax.semilogx(gammas, median, color="black", label="median")
        ax.set(xlabel="gamma", ylabel=name)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
