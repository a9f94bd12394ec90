"""Writes objects.pickle, which test_released.py loads. Run it with jzot 0.1.0 (commit ff14c63) on the path.

The file stands for what users have saved, so it is never made again with later code.
"""

import pathlib
import pickle

import jax
import numpy as np

import jzot

jax.config.update("jax_enable_x64", True)

cost = np.array([[0, 1, np.inf], [1, 0, 2], [np.inf, 3, 0]])
rows, columns = np.nonzero(np.isfinite(cost))
dense = jzot.Problem(cost, [0.2, 0.3, 0.5], [0.4, 0.4, 0.2], epsilon=1, gamma=1)
sparse = dense.replace(cost=jzot.Sparse(rows, columns, cost[rows, columns], (3, 3)))
km, trips = np.array([[0.0, 300], [200, 0]]), np.array([[60.0, 10], [20, 40]])
gravity = jzot.Problem(km, trips.sum(1), trips.sum(0), epsilon=1, gamma=np.inf)

objects = {
    "dense": dense,
    "sparse": sparse,
    # A function that any process can import: it reads the cost from the source's row.
    "pairwise": dense.replace(cost=jzot.Pairwise(jax.numpy.take, cost, np.arange(3))),
    "capacity": dense.replace(capacity=[np.inf, np.inf, 0.4], allowed=np.isfinite(cost), prior=np.ones((3, 3))),
    "dense solution": jzot.solve(dense),
    "sparse solution": jzot.solve(sparse),
    "batched solution": jax.vmap(lambda epsilon: jzot.solve(dense.replace(epsilon=epsilon)))(np.array([1.0, -1])),
    "statuses": list(jzot.Status),
    "fit": jzot.fit(lambda beta: gravity.replace(cost=beta * km), 0.0, trips),
    "diagnosis": jzot.diagnose(jzot.Problem([[0, 0], [0, np.inf]], [1, 2], [1, 2], epsilon=1, gamma=1)),
    "c state": jzot.c_update(dense, jzot.c_init(dense)),
    "d state": jzot.d_update(dense, jzot.d_init(dense)),
}
pathlib.Path(__file__).with_name("objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
