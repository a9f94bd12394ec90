"""Reports from inside a compiled loop to a bar or a callback."""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from tqdm.auto import tqdm

Progress = bool | Callable[[int, float], Any] | None


class Listener:
    """`progress` as a static argument of `jit`, even if it has no hash."""

    def __init__(self, value: Progress) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listener) and _identity(self.value) == _identity(other.value)


def _identity(value: Progress) -> tuple[int, object]:
    """Each look-up of a method makes a new object. Other callables may compare equal and yet be distinct."""
    if isinstance(value, types.MethodType):
        return id(value.__self__), value.__func__
    if isinstance(value, types.BuiltinMethodType):
        return id(value.__self__), value.__name__
    return id(value), None


class _Bar:
    """Fills as the residual covers the decades between its first value and `tol`. One serves all compiled calls."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.bar: Any = None
        self.first = math.inf

    def __call__(self, iterations: int, residual: float, tol: float, finished: bool) -> None:
        if self.bar is None:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar, self.first = tqdm(total=100, desc=self.name, bar_format=layout, miniters=0), math.inf
        if not math.isfinite(self.first):
            self.first = residual
        done = 100 if residual <= tol else 0
        if tol < residual < self.first < math.inf:
            done = int(100 * math.log(self.first / residual) / math.log(self.first / max(tol, 1e-16)))
        self.bar.set_postfix_str(f"{iterations} iterations, residual {residual:.1e}", refresh=False)
        self.bar.update(max(0, min(done, 100) - self.bar.n))
        if finished:
            self.bar.close()
            self.bar = None


_bar_of = functools.cache(_Bar)


def check_progress(progress: Progress) -> None:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, None or a function of (iterations, residual), not {progress!r}.")


def reporter(name: str, progress: Progress, tol: Array) -> Callable[..., None]:
    """A function `(iterations, residual, finished=False)` to call in traced code. It is idle without `progress`."""

    def deliver(iterations: Array, residual: Array, tol: Array, finished: Array) -> None:
        if callable(progress):
            progress(int(iterations), float(residual))
        else:
            _bar_of(name)(int(iterations), float(residual), float(tol), bool(finished))

    @jax.custom_batching.custom_vmap
    def send(*numbers: Array) -> None:
        jax.debug.callback(deliver, *numbers)

    @send.def_vmap
    def send_slowest(size: int, batched: Any, *numbers: Array) -> tuple[None, None]:
        send(*map(jnp.nanmax, numbers))
        return None, None

    def report(iterations: Array, residual: Array, finished: bool = False) -> None:
        if progress is not None and progress is not False:
            send(iterations, residual, tol, jnp.array(finished))

    return report
