"""`fit` and `summary` beside `pyfixest.fepois`, on six years of trade with four features.

Each library runs in a fresh process, with no cache of compiled JAX programs. A later call has a new function and new
flows. The data are those of JZOT_REFERENCE_DATA, or else generated in the same shape.
"""

import argparse
import functools
import json
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import duration, header, row, timed

import jzot

FEATURES = ["log_distance", "border", "language", "colony"]
LATER_CALLS = 5


def load(shrink):
    """Flows over (year, exporter, importer), and their features along one more axis."""
    if shrink == 1 and (folder := os.environ.get("JZOT_REFERENCE_DATA")):
        arrays = np.load(pathlib.Path(folder) / "wto_gravity" / "gravity.npz")
        abroad = ~np.eye(69, dtype=bool)
        features = [np.log(np.where(abroad, arrays["dist"], 1)), *(arrays[name] for name in ("cntg", "lang", "clny"))]
        return arrays["trade"].astype(float) * abroad, np.stack(features, axis=-1).astype(float)
    rng, n = np.random.default_rng(0), max(69 // shrink, 10)
    features = np.concatenate([rng.normal(8, 1, (6, n, n, 1)), rng.random((6, n, n, 3)) < 0.1], axis=-1)
    sizes = rng.normal(0, 1.5, (6, n, 1)) + rng.normal(0, 1.5, (6, 1, n))
    trade = rng.gamma(2, 0.5, (6, n, n)) * np.exp(10 + sizes + features @ [-0.8, 0.4, 0.2, -0.2])
    return trade * ~np.eye(n, dtype=bool), features


def with_jzot(trade, features):
    """A function that gives the estimates, and one that gives their robust errors too."""
    abroad = ~np.eye(trade.shape[1], dtype=bool)

    def year(cost, flows):
        return jzot.Problem(cost, flows.sum(1), flows.sum(0), epsilon=1, gamma=jnp.inf, allowed=abroad)

    def make_problem(coefficients):
        return jax.vmap(year)(-features @ coefficients, trade)

    def estimates():
        return jzot.fit(make_problem, np.zeros(4), trade).params

    def with_errors():
        params = estimates()
        return params, jzot.summary(make_problem, params, trade, errors="robust").standard_errors

    return estimates, with_errors


def with_pyfixest(trade, features):
    """`fepois` always computes errors, so both functions make the same call."""
    import pyfixest

    year, exporter, importer = used = np.nonzero(np.broadcast_to(~np.eye(trade.shape[1], dtype=bool), trade.shape))
    table = pd.DataFrame(features[used], columns=FEATURES)
    table = table.assign(trade=trade[used], exporter_year=6 * exporter + year, importer_year=6 * importer + year)
    formula, plain = f"trade ~ {' + '.join(FEATURES)} | exporter_year + importer_year", pyfixest.ssc(k_adj=False)

    def with_errors():
        result = pyfixest.fepois(formula, table, vcov="hetero", ssc=plain)
        return result.coef().to_numpy(), result.se().to_numpy()

    return with_errors, with_errors


LIBRARIES = {"jzot": with_jzot, "pyfixest": with_pyfixest}


def measure(library, shrink):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    (trade, features), prepare = load(shrink), LIBRARIES[library]
    estimates, with_errors = prepare(trade, features)
    first, _ = timed(estimates)
    found = np.array(with_errors()).tolist()
    rng = np.random.default_rng(1)
    later = [
        [timed(call)[0] for call in prepare(trade * rng.lognormal(0, 0.1, trade.shape), features.copy())]
        for _ in range(LATER_CALLS)
    ]
    return {"seconds": [first, *np.median(later, axis=0)], "found": found}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="use generated data, with fewer countries by this factor")
    parser.add_argument("--only", choices=LIBRARIES, help="time one library in this process, and print JSON")
    arguments = parser.parse_args()
    if arguments.only:
        return print(json.dumps(measure(arguments.only, arguments.shrink)))

    run = functools.partial(subprocess.check_output, text=True)
    outputs = (run([sys.executable, __file__, f"--shrink={arguments.shrink}", f"--only={name}"]) for name in LIBRARIES)
    ours, theirs = (json.loads(output.splitlines()[-1]) for output in outputs)
    header("Call", "jzot", "pyfixest", "jzot's time over pyfixest's")
    calls = "First", "Later", "Later, with standard errors"
    for call, own, other in zip(calls, ours["seconds"], theirs["seconds"], strict=True):
        row(call, duration(own), duration(other), f"{own / other:.2f}")
    estimates, errors = abs(np.divide(ours["found"], theirs["found"]) - 1).max(axis=1)
    print(f"\nLargest relative difference: {estimates:.1e} in an estimate, {errors:.1e} in a robust error.")


if __name__ == "__main__":
    main()
