"""From a long table of moves between regions to a gravity model's table of estimates, on generated data."""

import argparse

import jax
import numpy as np
import pandas as pd
from matplotlib import pyplot

import jzot

TRUTH = {"log_km": -1.2, "same_state": 0.8, "rail_link": 0.3}


def long_table(regions: int) -> pd.DataFrame:
    """A row for each origin and each other destination, with a count that is noisier than a Poisson one."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 800, (regions, 2)), columns=["x", "y"])
    places["name"] = [f"region {number}" for number in range(regions)]
    places["state"], places["people"] = places.x // 270, rng.lognormal(0, 0.8, regions)
    pairs = places.merge(places, how="cross", suffixes=("", "_to")).query("name != name_to")
    table = pd.DataFrame({"origin": pairs.name, "destination": pairs.name_to})
    table["log_km"] = np.log(20 + np.hypot(pairs.x - pairs.x_to, pairs.y - pairs.y_to))
    table["same_state"] = (pairs.state == pairs.state_to).astype(float)
    table["rail_link"] = rng.binomial(1, 0.2, len(table))
    means = pairs.people * pairs.people_to * np.exp(10 + table[list(TRUTH)] @ pd.Series(TRUTH))
    return table.assign(count=rng.poisson(means * rng.gamma(10, 0.1, len(table))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regions", type=int, default=40)
    parser.add_argument("--output", default="gravity_table.png")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    table = long_table(arguments.regions)
    print(table.head(3).to_string(index=False), end="\n\n")

    # A pair with no row is forbidden. One that is possible, but that nobody took, needs a row with a count of 0.
    wide = table.pivot(index="origin", columns="destination")
    allowed, flows = wide["count"].notna(), wide["count"].fillna(0)
    features = {name: wide[name].fillna(0).to_numpy() for name in TRUTH}

    # Exact marginals are the fixed effects of origins and destinations. The minus gives a regression's signs.
    def make_problem(params: dict) -> jzot.Problem:
        cost = -sum(params[name] * feature for name, feature in features.items())
        return jzot.Problem(cost, flows.sum(axis=1), flows.sum(axis=0), epsilon=1, gamma=np.inf, allowed=allowed)

    params = jzot.fit(make_problem, dict.fromkeys(features, 0.0), flows).params
    result = jzot.summary(make_problem, params, flows, errors="robust")
    print(result, end="\n\n")
    miss = max(abs(params[name] - true) / result.standard_errors[name] for name, true in TRUTH.items())
    print(f"The truth is {TRUTH}. The largest miss is {miss:.2f} standard errors.")

    figure, ax = pyplot.subplots(figsize=(5.5, 4.8), layout="constrained")
    jzot.plot.flows(flows, result.plan, ax=ax)
    ax.set_title(f"Moves between {arguments.regions} regions")
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
