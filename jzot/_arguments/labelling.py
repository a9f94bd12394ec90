"""Putting a problem's labels back on results."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jzot._arguments.labels import Labelled, alignment
from jzot._arguments.membership import in_group_order, names_of
from jzot._arguments.pair_tables import is_ranking, listed_masses, ranked_pairs
from jzot._inputs import arrays
from jzot._inputs.alignment import Alignment
from jzot._inputs.sides import ARGUMENTS
from jzot._inputs.tables import Dimension
from jzot._tools.pytrees import concrete, is_traced


def labelled(problem: Labelled, values: Any, side: str | None, total: int | None, pairs: bool, sources: Any) -> Any:
    """What `Problem.labelled` returns."""
    try:
        import pandas as pd  # type: ignore[import-untyped, unused-ignore]
    except ImportError as error:
        raise ImportError("problem.labelled needs pandas: pip install pandas") from error
    totals = problem.totals or ()
    _check_choice(side, total, len(totals))
    arrays.refuse_whole_objects("values", values)
    if is_traced(values) and (values := concrete(values)) is None:
        raise TypeError("pandas needs concrete values. Call labelled outside jit and vmap.")
    is_tuple = type(values) is tuple and side is None and total is None and not pairs and sources is None
    if is_tuple and [getattr(each, "shape", None) for each in values] == [(each.count,) for each in totals]:
        return tuple(labelled(problem, each, None, index, False, None) for index, each in enumerate(values))

    known, indices = _axes(pd, problem, sources)
    if is_ranking(values) and total is None:
        return ranked_pairs(indices, values[0], values[1], side or (None if sources is None else "source"))
    if len(shape := _shape(values)) == 2:
        plan = values if hasattr(values, "todense") else _plain(known.matrix("values", values))
        _check_plan(plan.shape, (len(indices["source"]), len(indices["target"])), side, total)
        return listed_masses(indices, plan) if pairs else pd.DataFrame(_plain(plan), *indices.values())
    if pairs or sources is not None:
        raise ValueError(f"{'pairs' if pairs else 'sources'} is for a plan, but values has shape {shape}.")
    if isinstance(owner := _owner(problem, shape, side, total), str):
        return pd.Series(_plain(known.vector("values", values, owner)), indices[owner])
    names = names_of(totals[owner])
    return pd.Series(_plain(in_group_order(totals[owner], "values", values)), names and pd.Index(names))


def _axes(pd: Any, problem: Labelled, sources: Any) -> tuple[Alignment, dict[str, Any]]:
    """What is known of the sides, and an index of pandas for each. New `sources` take the place of the problem's."""
    known, indices = alignment(problem), {}
    for side, size in zip(ARGUMENTS, problem.shape, strict=True):
        names, labels, _ = known[side]
        indices[side] = pd.RangeIndex(size, name=next(iter(names), None)) if labels is None else labels.copy()
    if sources is None:
        return known, indices
    if isinstance(sources, str) or not isinstance(sources, Iterable):
        raise TypeError(f"sources must be a list with a label for each new source, not {sources!r}.")
    new = sources.copy() if isinstance(sources, pd.Index) else pd.Index(list(sources))
    return Alignment({"source": Dimension.of(new.name, new), "target": known["target"]}), indices | {"source": new}


def _shape(values: Any) -> tuple[int, ...]:
    """With the leading axes of a batch, which a sparse or pairwise plan leaves out of its `shape`."""
    if not hasattr(values, "todense"):
        return np.shape(values)
    return *getattr(values, "batch", np.shape(getattr(values, "values", ()))[:-1]), *values.shape


def _check_plan(shape: tuple[int, ...], wanted: tuple[int, int], side: str | None, total: int | None) -> None:
    if shape != wanted:
        cure = " If its rows are new sources, give their labels as sources=." if shape[1] == wanted[1] else ""
        raise ValueError(f"values has shape {shape}, but a plan under these labels has shape {wanted}.{cure}")
    if side is not None or total is not None:
        raise ValueError(
            f"{'side' if side else 'total'} says whose vector this is, but values is a plan, which has both sides."
        )


def _check_choice(side: str | None, total: int | None, totals: int) -> None:
    if side not in (None, *ARGUMENTS):
        raise ValueError(f"side must be 'source' or 'target', not {side!r}.")
    if total is not None and side is not None:
        raise ValueError("A vector belongs to a side or to a total. Give one of the two.")
    if total is not None and not (isinstance(total, int | np.integer) and -totals <= total < totals):
        raise ValueError(f"total must be the index of one of the problem's {totals} totals, not {total!r}.")


def _owner(problem: Labelled, shape: tuple[int, ...], side: str | None, total: int | None) -> str | int:
    """The side, or the index of the total, that a vector of this shape belongs to."""
    totals = problem.totals or ()
    if total is not None:
        return total
    sides = [name for name, size in zip(ARGUMENTS, problem.shape, strict=True) if shape == (size,)]
    sides = [name for name in sides if side in (None, name)]
    # Totals with the same names would give the same answer, and one without names gives way to a side.
    fitting = {tuple(names_of(each) or ()): i for i, each in enumerate(totals) if shape == (each.count,) and not side}
    owners: list[str | int] = [*sides, *(index for names, index in fitting.items() if names or not sides)]
    if not owners:
        wanted = "the shape of the plan, or of one of its sides" + " or totals" * bool(totals)
        wanted = f"one entry per {side}" if side else wanted
        raise ValueError(f"values has shape {shape}, but must have {wanted}, and the plan has shape {problem.shape}.")
    if owners == list(ARGUMENTS):
        raise ValueError(f"There are {shape[0]} sources and as many targets, so give side='source' or side='target'.")
    if len(owners) > 1:
        choices = " or ".join(f"{'side' if isinstance(owner, str) else 'total'}={owner!r}" for owner in owners)
        raise ValueError(f"A vector of length {shape[0]} fits this problem in more than one way, so give {choices}.")
    return owners[0]


def _plain(values: Any) -> np.ndarray:
    values = values.todense() if hasattr(values, "todense") else values
    return arrays.on_host(values).copy() if isinstance(values, jax.Array) else np.array(values)
