"""Writes second_jax_<version>.pickle, which test_released.py loads.

Run it with the second release (commit adf0c0c) and the folder `tests` on the path, once on JAX 0.10 and once on 0.12.
The files stand for what users have saved, so they are never made again with later code.

A file maps each dtype and name to the pickle of one object, so that a test can load it under the settings it chooses.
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

COST = np.array([[0, 1, np.inf], [1, 0, 2], [np.inf, 3, 0]])
ROWS, COLUMNS = np.nonzero(np.isfinite(COST))


def index(letters):
    """Of objects, since the strings of pandas may need pyarrow to load."""
    return pd.Index(list(letters), dtype=object)


def stored():
    dense = jzot.Problem(COST, [0.2, 0.3, 0.5], [0.4, 0.4, 0.2], epsilon=1, gamma=1)
    sparse = dense.replace(cost=jzot.Sparse(ROWS, COLUMNS, COST[ROWS, COLUMNS], (3, 3)))
    pattern = scipy.sparse.coo_array((np.ones(7), (ROWS, COLUMNS)))
    limits = {"floor": [0, 0.33, 0], "capacity": [np.inf, np.inf, 0.4], "source_floor": 0.22, "source_capacity": 0.45}
    problems = {
        "dense": dense,
        "sparse": sparse,
        "limits": dense.replace(source_gamma=2, pair_capacity=np.full((3, 3), 0.35), **limits),
        "sparse arguments": sparse.replace(allowed=pattern, prior=2 * pattern, pair_capacity=0.4 * pattern),
        "scalar cost": jzot.Problem(0, dense.source, dense.target, epsilon=1, gamma=1, prior=pattern * np.exp(-COST)),
        "labels": dense.replace(cost=pd.DataFrame(COST, index("abc"), index("xyz"))),
    }
    flows = np.array([[60.0, 10, 4], [20, 40, 9], [3, 12, 50]])
    km = np.array([[0.0, 3, 5], [2, 0, 3], [6, 2, 0]])
    gravity = jzot.Problem(km, flows.sum(1), flows.sum(0), epsilon=1, gamma=np.inf)

    def model(params):
        return gravity.replace(cost=params["km"] * km)

    fit = jzot.fit(model, {"km": 0.0}, flows)
    return (
        {f"{name} problem": problem for name, problem in problems.items()}
        | {f"{name} solution": jzot.solve(problem) for name, problem in problems.items()}
        | {
            f"{name} c state": jzot.c_update(problems[name], jzot.c_init(problems[name]))
            for name in ("dense", "sparse")
        }
        | {
            "batched solution": jax.vmap(lambda epsilon: jzot.solve(dense.replace(epsilon=epsilon)))(
                np.array([1.0, -1])
            ),
            "d state": jzot.d_update(dense, jzot.d_init(dense)),
            "statuses": list(jzot.Status),
            "warning": jzot.ConvergenceWarning("ran out"),
            "fit": fit,
            "summary": jzot.summary(model, fit.params, flows),
            "clustered summary": jzot.summary(model, fit.params, flows, clusters=np.arange(9).reshape(3, 3) // 3),
            "diagnosis": jzot.diagnose(jzot.Problem([[0, 0], [0, np.inf]], [1, 2], [1, 2], epsilon=1, gamma=1)),
            "diagnosis of limits": jzot.diagnose(problems["labels"].replace(pair_capacity=0.2)),
            "divergence": jzot.divergence(jzot.squared_distance, X, X + 0.5, epsilon=1),
        }
    )


def pairwise():
    def problem(cost_fn, x=X, y=Y, **changes):
        return jzot.Problem(jzot.Pairwise(cost_fn, x, y), SOURCE, TARGET, **{"epsilon": 1, "gamma": 1} | changes)

    def learned(weights):
        return problem(Partial(functions.stretched, weights, 0.5))

    names = "plain", "literals", "closure", "short_sum", "rectified"
    problems = {name: problem(getattr(functions, name)) for name in names} | {
        "plane": problem(jzot.squared_distance, X[:, :2], Y[:, :2]),
        "space": problem(jzot.squared_distance),
        "partial": learned(WEIGHTS),
        "classes": problem(functions.within_classes, {"point": X, "class": np.arange(5) % 2}, (Y, np.arange(4) % 2)),
        "capped": problem(jzot.squared_distance, pair_capacity=0.12),
        "relaxed": problem(functions.closure, source_gamma=2, gamma=3),
    }
    solutions = {name: jzot.solve(each) for name, each in problems.items()}
    solutions["batch"] = jax.vmap(lambda weights: jzot.solve(learned(weights)))(np.stack([WEIGHTS, WEIGHTS / 2]))
    solutions["c-update"] = jzot.solve(problems["closure"], method="c-update")
    solutions["unconverged"] = jax.jit(lambda each: jzot.solve(each, max_iter=1))(problems["closure"])
    solutions["invalid"] = jax.jit(jzot.solve)(problems["closure"].replace(epsilon=-1))
    start = jzot.c_init(problems["closure"])
    return (
        {f"{name} problem": each for name, each in problems.items()}
        | {f"{name} solution": solution for name, solution in solutions.items()}
        | {f"{name} plan": solution.plan for name, solution in solutions.items()}
        | {f"{name} transposed plan": solutions[name].plan.T for name in ("space", "partial")}
        | {"first c state": start, "second c state": jzot.c_update(problems["closure"], start)}
        | {"second c plan": jzot.c_update(problems["closure"], start).plan}
    )


pickles = {}
for dtype in ("float32", "float64"):
    functions.WEIGHTS = WEIGHTS.copy()  # JAX remembers the dtype in which it first met an array
    with jax.enable_x64(dtype == "float64"):
        objects = stored() | {f"pairwise {name}": value for name, value in pairwise().items()}
        pickles[dtype] = {name: pickle.dumps(value, protocol=4) for name, value in objects.items()}
version = "_".join(jax.__version__.split(".")[:2])
pathlib.Path(__file__).with_name(f"second_jax_{version}.pickle").write_bytes(pickle.dumps(pickles, protocol=4))
