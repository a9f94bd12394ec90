"""What the two ways of searching for the parameters are given, and what they find."""

from typing import NamedTuple

from jzot._fit.likelihood import Evaluation, Likelihood
from jzot._fit.model import Model
from jzot._fit.parameters import Params
from jzot._inputs.arrays import Numbers


class Stopping(NamedTuple):
    tol: Numbers
    aim: Numbers  # a residual below `tol` to go on towards, for as long as each step halves it
    max_iter: Numbers


class Task(NamedTuple):
    model: Model
    likelihood: Likelihood
    params: Params  # where to start
    start: Evaluation
    stopping: Stopping


class Search(NamedTuple):
    params: Params
    loss: Numbers  # per unit of observed mass
    residual: Numbers
    iterations: Numbers
    outcome: Evaluation
    fading: Numbers  # for each parameter, whether it has run off to where it has no effect
    drowned: Numbers  # or whether its effect is lost to rounding
