"""The loop under `vmap`.

Left to itself, `vmap` builds a kernel for each member, sweeps them all through memory, and waits for the slowest. So
on a CPU the work is done in chunks that stay in the cache, each of which waits only for its own slowest member. Before
that, members that are large or share a cost make their first descent together, in the latter case with one kernel.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.driver import Carry, Driver
from jzot._solver.method import Method
from jzot._solver.state import Phase, State
from jzot._tools.control import once

# Of kernels. From JAX 0.12, XLA compiles a small loop as one kernel; before, only a larger chunk hides its overheads.
_CHUNK_BYTES = 2**13 if jax.__version_info__ >= (0, 12) else 2**18
_LARGE_KERNEL_BYTES = 2**18  # from here a product uses all cores, and copying a chunk costs more than it saves


def run_to_end(method: Method, driver: Driver, carry: Carry) -> Carry:
    """`method.run`, from the plain frame."""
    run = jax.custom_batching.custom_vmap(lambda driver, carry: method.run(driver, carry))
    run.def_vmap(functools.partial(_run_batch, method))
    return run(driver, carry)


def _run_batch(method: Method, size: int, batched: list[Any], driver: Driver, carry: Carry) -> tuple[Carry, Any]:
    (start, plain), (of_driver, (of_start, of_plain)) = carry, batched
    every = jax.tree.map(lambda _: True, carry)
    run = jax.jit(lambda driver, *carry: method.run(driver, carry))  # traced once for all platforms

    def each(function: Callable[..., Any], states: State | None, chunk: int = size) -> Any:
        """`function(driver, state, plain kernel)` for each member, at the start or in these states."""
        state, flags = (start, of_start) if states is None else (states, every[0])
        return _map(function, (driver, state, plain), (of_driver, flags, of_plain), size, chunk)

    def finish(states: State | None, chunk: int = size) -> State:
        return each(lambda *member: run(*member)[0], states, chunk)

    def with_kernels(states: State) -> Carry:
        """The plain ones will do, unless a frame has been fitted."""
        fitted = functools.partial(each, lambda driver, state, _: state.frame.kernel(driver.setup), states)
        return states, once(jnp.any(states.frames > 0), lambda _: fitted(), each(lambda *member: member[2], states))

    def by_platform(in_chunks: Callable[[int], Any], at_once: Callable[[], Any]) -> Any:
        chunk = _chunk_size(driver, size)
        return at_once() if chunk == size else lax.platform_dependent(cpu=lambda: in_chunks(chunk), default=at_once)

    shared = not any(jax.tree.leaves((of_driver.setup.cost, of_driver.setup.epsilon)))
    if driver.setup.limits_pairs or not (shared or _kernel_bytes(driver) >= _LARGE_KERNEL_BYTES):
        return by_platform(lambda chunk: with_kernels(finish(None, chunk)), lambda: each(run, None)), every

    def apart(states: State) -> State:
        return by_platform(lambda chunk: finish(states, chunk), lambda: finish(states))

    together = each(lambda driver, *carry: driver.descend(method, *carry)[0], None)
    return with_kernels(once(jnp.any(together.phase < Phase.DONE), apart, together)), every


def _chunk_size(driver: Driver, size: int) -> int:
    """For a CPU. All members go at once where the chunks would not pay: over a mesh, or with a bar to fill."""
    if jax.device_count() > 1 or driver.progress.value or jax.export.is_symbolic_dim(size) or size == 0:
        return size
    return math.ceil(size / math.ceil(size / max(1, _CHUNK_BYTES // _kernel_bytes(driver))))


def _kernel_bytes(driver: Driver) -> int:
    return driver.setup.source.mass.shape[-1] * driver.setup.target.mass.shape[-1] * driver.goal.tol.dtype.itemsize


def _map(function: Callable[..., Any], arguments: Any, batched: Any, size: int, chunk: int) -> Any:
    """`vmap` over the batched leaves, a chunk at a time. The last overlaps the one before, to need no padding."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
    mapped = jax.vmap(function, axes, axis_size=chunk)
    if chunk == size:
        return mapped(*arguments)

    def run(first: Array) -> Any:
        def part(leaf: Array, flag: bool) -> Array:
            return lax.dynamic_slice_in_dim(leaf, first, chunk) if flag else leaf

        return mapped(*jax.tree.map(part, arguments, batched))

    def joined(chunks: Array) -> Array:
        whole = chunks[:-1].reshape(-1, *chunks.shape[2:])
        return jnp.concatenate([whole, chunks[-1, chunk - (size - len(whole)) :]])

    return jax.tree.map(joined, lax.map(run, jnp.minimum(jnp.arange(0, size, chunk), size - chunk)))
