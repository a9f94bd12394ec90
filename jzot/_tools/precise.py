"""`exp` and `log` with all their digits. By default a TPU's `log` has 16 bits, which would stall the solver."""

import functools

from jax import lax

exp = functools.partial(lax.exp, accuracy=lax.AccuracyMode.HIGHEST)
log = functools.partial(lax.log, accuracy=lax.AccuracyMode.HIGHEST)
expm1 = functools.partial(lax.expm1, accuracy=lax.AccuracyMode.HIGHEST)
log1p = functools.partial(lax.log1p, accuracy=lax.AccuracyMode.HIGHEST)
