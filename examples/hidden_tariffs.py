"""Recover providers' tariffs, and what a kilometre is worth to drivers, from counts of where people charge."""

import argparse

import jax
import numpy as np
from matplotlib import pyplot

import jzot

PROVIDERS = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--districts", type=int, default=300)
    parser.add_argument("--output", default="hidden_tariffs.png")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(0)
    homes, stations = rng.uniform(0, 20, (arguments.districts, 1, 2)), rng.uniform(0, 20, (1, PROVIDERS, 2))
    km = np.linalg.norm(homes - stations, axis=2)
    allowed = km <= np.maximum(14, km.min(axis=1, keepdims=True))
    charges, sizes = rng.integers(100, 400, arguments.districts), rng.uniform(1, 3, PROVIDERS)

    # Gamma must be finite: firm providers would absorb any tariff into their potential, and leave no trace of it.
    def make_problem(params: dict) -> jzot.Problem:
        cost = params["tariffs"][None, :] + params["per_km"] * km
        return jzot.Problem(cost, charges, sizes, epsilon=5, gamma=0.5, allowed=allowed)

    truth = {"tariffs": rng.uniform(20, 40, PROVIDERS), "per_km": 1.2}
    shares = np.asarray(jzot.solve(make_problem(truth)).plan) / charges[:, None]
    observed = rng.multinomial(charges, shares)
    result = jzot.fit(make_problem, {"tariffs": np.zeros(PROVIDERS), "per_km": 0.0}, observed)

    # Everyone must charge somewhere, so only the differences between tariffs show.
    true, found = (tariffs - tariffs.mean() for tariffs in (truth["tariffs"], result.params["tariffs"]))
    print(f"Cost of a km: {result.params['per_km']:.3f} found, {truth['per_km']} true, in {result.iterations} steps.")
    print(f"Largest error in a tariff: {abs(found - true).max():.3f}, of a spread of {np.ptp(true):.1f}.")

    figure, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    ax.bar(np.arange(PROVIDERS), true, color="#8db8dc", label="hidden")
    ax.plot(found, "ko", label=f"recovered from {observed.sum():,} charges")
    ax.set(xlabel="provider", ylabel="tariff above the mean")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
