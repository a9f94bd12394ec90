"""Writes third_jax_<version>.pickle, which test_third_release.py loads.

Run it with the third release (commit d66db63) and the folder `tests` on the path, once on JAX 0.10 and once on 0.12.
The files stand for what users have saved, so they are never made again with later code.

A file maps each dtype and name to the pickle of one object, and to its entries if it is or has a plan.
"""

import pathlib
import pickle

import jax
import numpy as np
import pandas as pd
import scipy.sparse
from jax.tree_util import Partial
from released import cost_functions as functions
from released.cost_functions import SOURCE, TARGET, WEIGHTS, X, Y

import jzot
from jzot import Total

COST = np.array([[0, 1, np.inf], [1, 0, 2], [np.inf, 3, 0]])
ROWS, COLUMNS = np.nonzero(np.isfinite(COST))


def index(names):
    """Of objects, since the strings of pandas may need pyarrow to load."""
    return pd.Index(list(names), dtype=object)


def solved(problems):
    solutions = {name: jzot.solve(problem) for name, problem in problems.items()}
    named = {f"{name} problem": each for name, each in problems.items()}
    return solutions, named | {f"{name} solution": each for name, each in solutions.items()}


def stored():
    dense = jzot.Problem(COST, [0.2, 0.3, 0.5], [0.4, 0.4, 0.2], epsilon=1, gamma=1)
    sparse = dense.replace(cost=jzot.Sparse(ROWS, COLUMNS, COST[ROWS, COLUMNS], (3, 3)))
    labelled = dense.replace(cost=pd.DataFrame(COST, index("abc"), index("xyz")))
    limits = {"floor": [0, 0.33, 0], "capacity": [np.inf, np.inf, 0.4], "source_floor": 0.22, "source_capacity": 0.45}
    budget = Total(0, weights=np.arange(9.0).reshape(3, 3), capacity=4.8)
    regions = Total(pd.Series(["south", "north", "south"], index("zxy"), object), floor={"north": 0.3, "south": 0})
    diagonal = Total(scipy.sparse.coo_array(([0, 0, 0], ([0, 1, 2], [0, 1, 2]))), exactly=0.7)
    problems = {
        "dense": dense,
        "sparse": sparse,
        "limits": dense.replace(source_gamma=2, pair_capacity=np.full((3, 3), 0.35), **limits),
        "totals": dense.replace(totals=[budget], pair_floor=0.02),
        "named totals": labelled.replace(totals=[regions]),
        "sparse totals": sparse.replace(totals=[diagonal]),
    }
    solutions, objects = solved(problems)
    flows, km = np.array([[60.0, 10, 4], [20, 40, 9], [3, 12, 50]]), np.array([[0.0, 3, 5], [2, 0, 3], [6, 2, 0]])
    gravity = jzot.Problem(km, flows.sum(1), flows.sum(0), epsilon=1, gamma=np.inf)

    def model(params):
        return gravity.replace(cost=params["km"] * km)

    fit, by_series = jzot.fit(model, {"km": 0.0}, flows), jzot.fit(model, pd.Series([0.0], index(["km"])), flows)
    line = abs(np.array([0, 1, 3])[:, None] - np.array([0, 1, 3])) / 3
    spaces = jzot.Problem(np.zeros((3, 3)), [1 / 3] * 3, [1 / 3] * 3, epsilon=0.05, gamma=np.inf)
    return objects | {
        "total": budget,
        "named total": regions,
        "sparse cost": sparse.cost,
        "sparse logs": jzot.log_plan(sparse, solutions["sparse"]),
        "sparse extension": jzot.extend(sparse, solutions["sparse"], sparse.cost),
        "batched solution": jax.vmap(lambda epsilon: jzot.solve(dense.replace(epsilon=epsilon)))(np.array([1.0, -1])),
        "gromov problem": spaces,
        "gromov solution": jzot.gromov_wasserstein(spaces, line, line[::-1, ::-1]),
        "c state": jzot.c_update(dense, jzot.c_init(dense)),
        "d state": jzot.d_update(dense, jzot.d_init(dense)),
        "statuses": list(jzot.Status),
        "warning": jzot.ConvergenceWarning("ran out"),
        "fit": fit,
        "fit of a series": by_series,
        "summary": jzot.summary(model, fit.params, flows),
        "summary of a series": jzot.summary(model, by_series.params, flows, errors="robust"),
        "diagnosis": jzot.diagnose(jzot.Problem([[0, 0], [0, np.inf]], [1, 2], [1, 2], epsilon=1, gamma=1)),
        "diagnosis of totals": jzot.diagnose(labelled.replace(totals=[regions, Total([0, -1, -1], capacity=0.1)])),
        "divergence": jzot.divergence(jzot.squared_distance, X, X + 0.5, epsilon=1),
    }


def pairwise():
    def problem(cost_fn, x=X, y=Y, **changes):
        return jzot.Problem(jzot.Pairwise(cost_fn, x, y), SOURCE, TARGET, **{"epsilon": 1, "gamma": 1} | changes)

    def learned(weights):
        return problem(Partial(functions.stretched, weights, 0.5))

    by_target, by_source = Total([0, 0, -1, 1], capacity=[0.3, 1]), Total([[0], [0], [1], [1], [-1]], floor=0)
    mean = Total(np.arange(5)[:, None], weights=np.arange(4.0), exactly=1.5 * SOURCE)
    problems = {
        "plain": problem(functions.plain),
        "plane": problem(jzot.squared_distance, X[:, :2], Y[:, :2]),
        "space": problem(jzot.squared_distance),
        "closure": problem(functions.closure),
        "partial": learned(WEIGHTS),
        "classes": problem(functions.within_classes, {"point": X, "class": np.arange(5) % 2}, (Y, np.arange(4) % 2)),
        "capped": problem(jzot.squared_distance, pair_capacity=0.12),
        "totals": problem(jzot.squared_distance, totals=[by_target, by_source]),
        "floored": problem(functions.plain, totals=[mean], pair_floor=0.01, pair_capacity=0.12),
    }
    solutions, objects = solved(problems)
    new = jzot.Pairwise(jzot.squared_distance, X[:3] + 0.25, Y)
    plans = {f"{name} plan": solution.plan for name, solution in solutions.items()}
    plans |= {f"{name} logs": jzot.log_plan(problems[name], solutions[name]) for name in problems}
    plans |= {f"{name} extension": jzot.extend(problems[name], solutions[name], new) for name in ("space", "totals")}
    turned = "space plan", "capped plan", "totals plan", "space logs", "totals logs", "space extension"
    plans |= {f"transposed {name}": plans[name].T for name in turned}
    return (objects | plans) | {
        "cost": problems["partial"].cost,
        "batch solution": jax.vmap(lambda weights: jzot.solve(learned(weights)))(np.stack([WEIGHTS, WEIGHTS / 2])),
        "c state": jzot.c_update(problems["closure"], jzot.c_init(problems["closure"])),
    }


def entries(value):
    plan = getattr(value, "plan", value)
    if hasattr(plan, "todense"):
        return np.asarray(plan.todense()).tolist()
    return np.asarray(plan).tolist() if isinstance(plan, jax.Array) else None


pickles = {}
for dtype in ("float32", "float64"):
    functions.WEIGHTS = WEIGHTS.copy()  # JAX remembers the dtype in which it first met an array
    with jax.enable_x64(dtype == "float64"):
        objects = stored() | {f"pairwise {name}": value for name, value in pairwise().items()}
        pickles[dtype] = {name: (pickle.dumps(value, protocol=4), entries(value)) for name, value in objects.items()}
    jax.clear_caches()
version = "_".join(jax.__version__.split(".")[:2])
pathlib.Path(__file__).with_name(f"third_jax_{version}.pickle").write_bytes(pickle.dumps(pickles, protocol=4))
