"""From a plan to an answer. All of this is a layer over `solve`."""

from jzot._answers.assignment import assign
from jzot._answers.extension import extend
from jzot._answers.log_probabilities import log_plan
from jzot._answers.partners import top_k

__all__ = ["assign", "extend", "log_plan", "top_k"]
