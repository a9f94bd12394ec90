"""The loop under `vmap`.

Left to itself, `vmap` builds a kernel for each member, sweeps them all through memory, and waits for the slowest. So
members that share a cost first descend together with one kernel, and the rest of the work is done in chunks that stay
in a CPU's cache, each of which waits only for its own slowest member.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.loop import Loop, Phase, State
from jzot._solver.newton import Newton
from jzot._solver.state import Verdict
from jzot._tools.control import once

# Of kernels. From JAX 0.12, XLA compiles a small loop as one kernel; before, only a larger chunk hides its overheads.
_CHUNK_BYTES = 2**13 if jax.__version_info__ >= (0, 12) else 2**18


def _run(loop: Loop, init: Array | None, verdict: Verdict) -> tuple[State, Array | None]:
    state = loop.start(init, verdict)
    return loop.run(state, loop.first_kernel(init))


run_to_end = jax.custom_batching.custom_vmap(_run)


@run_to_end.def_vmap
def _run_batch(size: int, batched: list[Any], loop: Loop, init: Array | None, verdict: Verdict) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))

    def each(function: Callable[..., Any], *more: Any) -> Any:
        return jax.vmap(function, (*axes, *[0] * len(more)), axis_size=size)(loop, init, verdict, *more)

    def in_chunks(function: Callable[..., Any], *more: Any) -> Any:
        arguments, flags = (loop, init, verdict, *more), (*batched, *jax.tree.map(lambda _: True, more))
        return _map(function, arguments, flags, size, _chunk_size(loop, batched[0], size))

    shares_kernel = not any(jax.tree.leaves((batched[0].setup.cost, batched[0].setup.epsilon, batched[1])))
    if shares_kernel and not loop.setup.limits_pairs:
        states = each(_descend_together)
        resume = functools.partial(in_chunks, lambda loop, _, __, state: loop.resume(state))
        states = once(jnp.any(states.phase != Phase.DONE), resume, states)
    else:
        states = in_chunks(lambda *arguments: _run(*arguments)[0])
    # The compiler drops these kernels, or fuses them into the plan, unless a derivative needs them.
    results = states, each(lambda loop, _, __, state: loop.kernel(state.frame, 1.0), states)
    return results, jax.tree.map(lambda _: True, results)


def _descend_together(loop: Loop, init: Array | None, verdict: Verdict) -> State:
    """Finding groups takes a matrix for each member, so one that needs them leaves."""
    method = Newton(forms_groups=False) if loop.method.accelerated else loop.method
    return dataclasses.replace(loop, method=method).descend(loop.start(init, verdict), loop.first_kernel(init))


def _chunk_size(loop: Loop, batched: Loop, size: int) -> int:
    """All members at once where the chunks would not pay: on an accelerator, over a mesh, or with a bar to fill."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or loop.progress.value:
        return size
    if jax.export.is_symbolic_dim(size) or size == 0:
        return size
    pairs = loop.setup.source.mass.shape[-1] * loop.setup.target.mass.shape[-1]
    count = math.ceil(size / max(1, _CHUNK_BYTES // (pairs * loop.tol.dtype.itemsize)))
    return math.ceil(size / count)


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
