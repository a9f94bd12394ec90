"""Optimal transport with forbidden pairs, in JAX."""

from jzot import _renamed, plot  # noqa: F401
from jzot._answers import assign, extend, log_plan, top_k
from jzot._diagnose import Diagnosis, diagnose
from jzot._fit import Fit, Summary, fit, summary
from jzot._gromov import gromov_wasserstein
from jzot._kl import kl
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Solution, Status
from jzot._solve import solve
from jzot._sparse import Sparse
from jzot._total import Total
from jzot._training import Divergence, cost_scale, divergence, sample, squared_distance
from jzot._updates import CState, DState, c_init, c_update, d_init, d_update

__version__ = "0.2.0"

__all__ = [
    "CState",
    "ConvergenceWarning",
    "DState",
    "Diagnosis",
    "Divergence",
    "Fit",
    "Pairwise",
    "Problem",
    "Solution",
    "Sparse",
    "Status",
    "Summary",
    "Total",
    "assign",
    "c_init",
    "c_update",
    "cost_scale",
    "d_init",
    "d_update",
    "diagnose",
    "divergence",
    "extend",
    "fit",
    "gromov_wasserstein",
    "kl",
    "log_plan",
    "plot",
    "sample",
    "solve",
    "squared_distance",
    "summary",
    "top_k",
]
