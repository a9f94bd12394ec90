"""The Series in which named parameters come back. This is only imported once a user has passed one."""

from typing import Any

import jax
import numpy as np
import pandas as pd  # type: ignore[import-untyped, unused-ignore]

from jzot._tools.pytrees import is_traced


@jax.tree_util.register_pytree_node_class
class Estimates(pd.Series):  # type: ignore[misc, unused-ignore]
    """It also does for the array that `make_problem` gets: positions index it, and JAX takes it as that array."""

    def __getitem__(self, key: Any) -> Any:
        by_position = isinstance(key, int | np.integer) and key not in self.index
        return self.iloc[key] if by_position else super().__getitem__(key)

    def __jax_array__(self) -> jax.Array:
        return jax.device_put(self.to_numpy())

    def tree_flatten(self) -> tuple[list[np.ndarray], tuple[Any, ...]]:
        return [self.to_numpy()], tuple(self.index)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Any, ...], children: Any) -> Any:
        (values,) = children
        fits = isinstance(values, np.ndarray | jax.Array) and not is_traced(values) and values.shape == (len(labels),)
        return cls(np.array(values), list(labels)) if fits else values
