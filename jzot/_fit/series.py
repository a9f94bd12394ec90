"""The Series in which named parameters come back. This is only imported once a user has passed one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd  # type: ignore[import-untyped, unused-ignore]
from jax import Array


class Estimates(pd.Series):  # type: ignore[misc, unused-ignore]
    """It also does for the array that `make_problem` gets: positions index it, and `jax.numpy` takes it."""

    def __getitem__(self, key: Any) -> Any:
        by_position = isinstance(key, int | np.integer) and key not in self.index
        return self.iloc[key] if by_position else super().__getitem__(key)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.to_numpy())
