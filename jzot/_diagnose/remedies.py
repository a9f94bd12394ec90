"""The changes of arguments that would ease a bottleneck."""

import numpy as np

from jzot._diagnose.bottleneck import Bottleneck
from jzot._inputs.sides import ARGUMENTS, Needs


def remedies(bottleneck: Bottleneck, needy: Needs, other: Needs) -> dict[str, bool]:
    """Each change, and whether it loosens something that holds the bottleneck back."""
    _, gamma, floor, capacity = ARGUMENTS[needy.side]
    _, other_gamma, _, other_capacity = ARGUMENTS[other.side]
    members = np.union1d(bottleneck.needy, bottleneck.hopeless)
    # A new pair to one that is full already would carry nothing more.
    spare = np.setdiff1d(np.flatnonzero(other.most > 0), bottleneck.full)
    pairs_to_spare = np.isin(bottleneck.full_pairs[:, 1], spare).sum()
    return {
        f"lower {floor}": _any(needy, members, (needy.floor > 0) & (needy.floor >= needy.least)),
        "allow more pairs": bool(pairs_to_spare < len(bottleneck.needy) * len(spare)),
        "raise pair_capacity": bool(bottleneck.full_pairs.size),
        f"raise {other_capacity}": _any(other, bottleneck.full, ~other.exact | (other.capacity <= other.mass)),
        f"raise {capacity}": _any(needy, members, needy.exact & (needy.capacity < needy.mass)),
        f"make {other_gamma} finite": _any(other, bottleneck.full, other.exact & (other.capacity >= other.mass)),
        f"make {gamma} finite": _any(needy, members, needy.exact),
    }


def _any(needs: Needs, members: np.ndarray, condition: np.ndarray) -> bool:
    return bool((condition & (needs.mass > 0))[members].any())
