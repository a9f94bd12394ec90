"""A pytree of parameters as one vector, with a name for each entry."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._inputs.tables import Dimension
from jzot._tools.pytrees import is_traced

Params: TypeAlias = Any  # any pytree of numbers


def read_params(params: Params) -> tuple[Params, "Layout"]:
    """With every leaf a float array."""

    def floats(leaf: Any) -> Numbers:
        array = arrays.numbers("params", leaf)
        return array.astype(arrays.working_dtype(array))

    leaves, structure = jax.tree.flatten(params, lambda node: arrays.is_instance(node, "pandas", "Series"))
    params, labels = jax.tree.unflatten(structure, map(floats, leaves)), tuple(map(_labels, leaves))
    layout = Layout.of(params)._replace(labels=labels)
    if not layout.size:
        raise ValueError("params holds no number, so there is nothing to fit.")
    if isinstance(vector := layout.flatten(params), np.ndarray) and np.isnan(vector).any():
        raise ValueError(f"params must not be NaN, as it is for {listed(layout.names(np.isnan(vector)))}.")
    return params, layout


def _labels(leaf: Any) -> tuple[Hashable, ...] | None:
    if not arrays.is_instance(leaf, "pandas", "Series") or Dimension.of(None, leaf.index).labels is None:
        return None
    return tuple(leaf.index)


class Layout(NamedTuple):
    """Unlike `ravel_pytree`, this works in NumPy where it can, and so compiles nothing."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    labels: tuple[tuple[Hashable, ...] | None, ...]  # of each leaf that was a Series

    @classmethod
    def of(cls, params: Params) -> "Layout":
        leaves, structure = jax.tree.flatten(params)
        return cls(
            structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves), (None,) * len(leaves)
        )

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.leaves)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(leaf.dtype for leaf in self.leaves))

    def flatten(self, params: Params) -> Numbers:
        xp = namespace(params)
        return xp.concatenate([xp.asarray(leaf, self.dtype).ravel() for leaf in jax.tree.leaves(params)])

    def unflatten(self, vectors: Numbers) -> Params:
        """Leading axes are kept."""
        vectors = namespace(vectors).asarray(vectors)
        bounds = itertools.pairwise(np.cumsum([0, *(math.prod(leaf.shape) for leaf in self.leaves)]))
        return self.structure.unflatten(
            vectors[..., start:end].reshape(vectors.shape[:-1] + leaf.shape).astype(leaf.dtype)
            for leaf, (start, end) in zip(self.leaves, bounds, strict=True)
        )

    def names(self, chosen: Numbers | None = None) -> tuple[str, ...]:
        """Such as `per_km`, `tariffs[2]` or `params[0]`, for all entries or for those of a mask."""
        names = []
        paths = jax.tree.leaves_with_path(self.structure.unflatten(self.leaves))
        for (path, leaf), labels in zip(paths, self.labels, strict=True):
            stem = "".join(map(_step, path))
            if labels:
                whole = [f"{stem}.{label}" for label in labels]
            else:
                whole = [stem + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
            names += [name[1:] if name.startswith(".") else f"params{name}" for name in whole]
        return tuple(names if chosen is None else itertools.compress(names, np.asarray(chosen)))

    def as_given(self, params: Params) -> Params:
        """On the device, but as a Series where one was given. pandas cannot hold traced values."""
        params = jax.device_put(params)
        if is_traced(params) or not any(self.labels):
            return params
        from jzot._fit.series import Estimates

        return self._map_labelled(lambda leaf, labels: Estimates(np.array(leaf), list(labels)), params)

    def by_name(self, params: Params) -> Params:
        """With a `Named` where a Series was given."""
        return self._map_labelled(lambda leaf, labels: Named(dict(zip(labels, leaf, strict=True))), params)

    def _map_labelled(self, function: Callable[[Any, Any], Any], params: Params) -> Params:
        leaves = zip(jax.tree.leaves(params), self.labels, strict=True)
        return self.structure.unflatten(function(leaf, labels) if labels else leaf for leaf, labels in leaves)


class Named:
    """A Series cannot be traced. This does for its look-ups: `params["km"]`, `params.km` and `params.loc["km"]`."""

    def __init__(self, entries: dict[Hashable, Any]) -> None:
        self.loc = entries

    def __getitem__(self, label: Hashable) -> Any:
        return self.loc[label]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("loc", ()):
            raise AttributeError(f"The parameters have no entry {name!r}.")
        return self.loc[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.loc.values())


def _step(key: Any) -> str:
    name = getattr(key, "key", None)
    return f".{name}" if isinstance(name, str) else str(key)


def listed(names: Iterable[str], most: int = 12) -> str:
    *others, last = names
    if len(others) >= most:
        others, last = others[:most], f"{len(others) + 1 - most} more"
    return f"{', '.join(others)} and {last}" if others else last


def namespace(tree: Any) -> Any:
    """`jax.numpy` for traced values, and otherwise NumPy, which has nothing to compile."""
    return jnp if is_traced(tree) else np
