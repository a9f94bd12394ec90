"""Optimal transport with forbidden pairs, in JAX."""

from jzot import _diagnose, _fit, _training, plot
from jzot._diagnose import *  # noqa: F403
from jzot._fit import *  # noqa: F403
from jzot._kl import kl
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Solution, Status
from jzot._solve import solve
from jzot._sparse import Sparse
from jzot._training import *  # noqa: F403
from jzot._updates import CState, DState, c_init, c_update, d_init, d_update

__all__ = [
    "CState",
    "ConvergenceWarning",
    "DState",
    "Pairwise",
    "Problem",
    "Solution",
    "Sparse",
    "Status",
    "c_init",
    "c_update",
    "d_init",
    "d_update",
    "kl",
    "plot",
    "solve",
]
__all__ += _diagnose.__all__ + _fit.__all__ + _training.__all__
