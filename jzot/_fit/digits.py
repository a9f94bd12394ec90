"""When rounding spoils a statistic, and the second try in float64 that then follows."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jzot._fit.parameters import Layout, Params
from jzot._inputs.arrays import ScalarLike

T = TypeVar("T")
DROWNED = (
    "is lost to rounding, beside a large offset or far larger flows. Centre the features, forbid the pairs of such "
    "flows, or give all parameters and data in float64."
)


def blurs(rounding: ScalarLike, total: ScalarLike, loss: ScalarLike) -> bool:
    """Whether this error of the log plan shows in the deviance. It does for counts so large that they fit closely."""
    return float(rounding) ** 2 > 1e-4 * (10 / float(total) + 2 * float(loss))


def in_float64(run: Callable[[Params], T], params: Params, layout: Layout) -> T | None:
    """`run(params)` with more digits. None if they have no more to gain, or if the user's model cannot take them."""
    if layout.dtype == np.float32:
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), layout.as_given(params))
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), contextlib.suppress(TypeError, ValueError):
            return run(wide)
    return None
