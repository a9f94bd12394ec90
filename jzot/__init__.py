"""Optimal transport with forbidden pairs, in JAX."""

from jzot import plot
from jzot._diagnose import diagnose
from jzot._fit import fit
from jzot._marginal import kl
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Solution, Status
from jzot._solve import solve
from jzot._sparse import Sparse
from jzot._updates import c_init, c_update, d_init, d_update

__all__ = [
    "ConvergenceWarning",
    "Pairwise",
    "Problem",
    "Solution",
    "Sparse",
    "Status",
    "c_init",
    "c_update",
    "d_init",
    "d_update",
    "diagnose",
    "fit",
    "kl",
    "plot",
    "solve",
]
