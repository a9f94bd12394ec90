"""The Kullback-Leibler divergence between masses."""

import jax.numpy as jnp
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.alignment import in_the_order_of
from jzot._inputs.arrays import ArrayLike
from jzot._tools.control import nan_if
from jzot._tools.precise import log, log1p


def kl(p: ArrayLike, q: ArrayLike) -> Array:
    """The divergence `sum(p * log(p / q) - p + q)` between masses that need not sum to 1.

    Where p is 0 the term is q, and where only q is 0 it is `inf`. A negative entry gives NaN. If both have
    labels, entries are matched by them.

    >>> round(float(kl([1, 0], [2, 3])), 4)
    3.3069
    """
    p, q = arrays.numbers("p", p), arrays.numbers("q", in_the_order_of(p, q, "q", "entries of p"))
    if p.ndim and q.ndim:
        arrays.check_shape("q", q, p.shape, f"p has shape {p.shape}")
    dtype = arrays.working_dtype(*(array for array in (p, q) if array.ndim))
    return kl_terms(jnp.asarray(p, dtype), jnp.asarray(q, dtype)).sum()


def kl_terms(p: Array, q: Array) -> Array:
    positive = (p > 0) & (q > 0)
    safe_p, safe_q = jnp.where(positive, p, 1), jnp.where(positive, q, 1)
    # The ratio of close masses loses digits, and that of distant ones can overflow.
    close = abs(safe_p - safe_q) < safe_q / 2
    log_ratio = jnp.where(close, log1p(jnp.where(close, safe_p - safe_q, 0) / safe_q), log(safe_p) - log(safe_q))
    terms = jnp.where(positive, p * log_ratio - (p - q), jnp.where(p == 0, q, jnp.inf))
    return terms * nan_if(~((p >= 0) & (q >= 0)), terms.dtype)
