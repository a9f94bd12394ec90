"""Long tables with a row for each pair, given the pandas index of each side."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from jzot._arguments.matrices import host_matrix
from jzot._inputs.arrays import on_host, refuse


def listed_masses(indices: dict[str, Any], plan: Any) -> Any:
    """The pairs that have mass, source by source."""
    table = scipy.sparse.csr_array(host_matrix("values", plan).table)
    table.sum_duplicates()
    rows, columns, masses = (pairs := table.tocoo()).row, pairs.col, pairs.data
    if not (masses >= 0).all():
        raise ValueError(f"pairs=True lists a plan's masses, but values holds {masses[~(masses >= 0)][0]}.")
    return _table(indices, {"source": rows[masses > 0], "target": columns[masses > 0]}, mass=masses[masses > 0])


def is_ranking(values: Any) -> bool:
    """Whether it is what `top_k` returns."""
    is_pair = type(values) is tuple and len(values) == 2 and all(getattr(each, "ndim", 0) == 2 for each in values)
    return is_pair and values[0].shape == values[1].shape and values[1].dtype.kind == "i"


def ranked_pairs(indices: dict[str, Any], masses: Any, partners: Any, side: str | None) -> Any:
    masses, partners = on_host(masses), on_host(partners)
    owners = [each for each, index in indices.items() if len(index) == len(masses) and side in (None, each)]
    if len(owners) != 1:
        sizes = f"{len(indices['source'])} sources and {len(indices['target'])} targets"
        cure = (
            "so give side='source', or side='target' for top_k(plan.T)"
            if owners
            else f"but needs one per {side or 'source or target'}"
        )
        raise ValueError(f"values has {len(masses)} rows for {sizes}, {cure}.")
    (other,) = indices.keys() - owners
    refuse("cols", partners, (partners < -1) | (partners >= len(indices[other])), f"must be a {other} or -1")
    refuse("masses", masses, np.isnan(masses), "must be numbers")
    rows, ranks = np.nonzero(partners >= 0)
    return _table(indices, {owners[0]: rows, other: partners[rows, ranks]}, rank=ranks + 1, mass=masses[rows, ranks])


def _table(indices: dict[str, Any], ends: dict[str, np.ndarray], **numbers: np.ndarray) -> Any:
    """Each side's column has the name of its index, unless two columns would then share one."""
    names = [side if indices[side].name is None else indices[side].name for side in ends]
    names = names if len({*names, *numbers}) == len(names) + len(numbers) else list(ends)
    labels = (indices[side].to_flat_index()[positions] for side, positions in ends.items())
    return sys.modules["pandas"].DataFrame(dict(zip(names, labels, strict=True)) | numbers)
