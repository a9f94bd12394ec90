"""A day of smart charging: plug-in windows forbid hours, tariffs are the cost, and the grid sets a hard limit."""

import argparse

import jax
import numpy as np
from matplotlib import pyplot

import jzot

SLOT_HOURS = 0.25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cars", type=int, default=5000)
    parser.add_argument("--output", default="smart_charging.png")
    arguments = parser.parse_args()
    cars, rng = arguments.cars, np.random.default_rng(0)

    hours = np.arange(0, 24, SLOT_HOURS)
    at_work = rng.random(cars) < 0.35
    arrival = np.where(at_work, rng.normal(8.5, 1, cars), rng.normal(18.5, 1.5, cars))
    stay = np.where(at_work, rng.uniform(6, 9, cars), rng.uniform(9, 14, cars))
    plugged_in = (hours[None, :] - arrival[:, None]) % 24 < stay[:, None]
    kwh = rng.gamma(4, 2.5, cars)
    cents = 24 + 9 * np.cos((hours - 18) * np.pi / 12) - 7 * np.exp(-(((hours - 12.5) / 2) ** 2))
    limit_kw = 1.6 * kwh.sum() / 24

    # With gamma 0 the slots have no preference of their own, so only price and the limit shape the load.
    cost = np.broadcast_to(cents, plugged_in.shape)
    unlimited = jzot.Problem(cost, kwh, np.ones(len(hours)), epsilon=1, gamma=0, allowed=plugged_in)
    limited = unlimited.replace(capacity=np.full(len(hours), limit_kw * SLOT_HOURS))
    print(jzot.diagnose(limited))
    # What one more kWh of room in a slot would save.
    prices = -jax.grad(lambda capacity: jzot.solve(limited.replace(capacity=capacity)).objective)(limited.capacity)

    figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(8, 5.5), layout="constrained")
    edges = np.append(hours, 24)
    for name, problem, style in (
        ("no limit", unlimited, {"color": "gray"}),
        ("with the limit", limited, {"color": "#8db8dc", "fill": True}),
    ):
        solution = jzot.solve(problem)
        load = solution.target_marginal / SLOT_HOURS
        print(f"{name}: peak {load.max():.0f} kW, {solution.transport_cost / kwh.sum():.2f} cents per kWh")
        top.stairs(load, edges, label=name, **style)
    print(f"The limit is {limit_kw:.0f} kW, and its highest shadow price {prices.max():.2f} cents per kWh.")
    top.axhline(limit_kw, color="#d9594c", linestyle="--", label="grid limit")
    top.set(ylabel="load, kW")
    bottom.stairs(cents, edges, baseline=None, color="black", label="tariff")
    bottom.stairs(prices, edges, color="#d9594c", fill=True, label="shadow price of the limit")
    bottom.set(xlabel="hour", ylabel="cents per kWh", xticks=range(0, 25, 3), xlim=(0, 24))
    top.legend()
    bottom.legend()
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
