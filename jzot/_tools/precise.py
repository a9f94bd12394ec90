"""Arithmetic with all its digits. By default a TPU's `log` has 16 bits, which would stall the solver."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

exp = functools.partial(lax.exp, accuracy=lax.AccuracyMode.HIGHEST)
log = functools.partial(lax.log, accuracy=lax.AccuracyMode.HIGHEST)
expm1 = functools.partial(lax.expm1, accuracy=lax.AccuracyMode.HIGHEST)
log1p = functools.partial(lax.log1p, accuracy=lax.AccuracyMode.HIGHEST)


def log_add(a: Array, b: Array) -> Array:
    """`jnp.logaddexp`, which is less precise, and would pass through NaN where both are `-inf`."""
    larger = jnp.maximum(a, b)
    return larger + log1p(exp(jnp.minimum(a, b) - jnp.where(larger > -jnp.inf, larger, 0)))


def _multiply(operation: Callable[..., Array], left: Array, right: Array) -> Array:
    """GPUs and TPUs drop float32 digits unless asked not to.

    A CPU never does, and must not be asked: in JAX 0.12.2 that makes a product with a vector up to 20 times slower.
    """
    cpu, others = (functools.partial(operation, precision=each) for each in ("default", "highest"))
    return lax.platform_dependent(left, right, cpu=cpu, default=others)


@functools.partial(jax.jit, static_argnums=0)
def product(subscripts: str, left: Array, right: Array) -> Array:
    return _multiply(functools.partial(jnp.einsum, subscripts), left, right)


@jax.jit
def batch_matmul(left: Array, right: Array) -> Array:
    return _multiply(lax.batch_matmul, left, right)
