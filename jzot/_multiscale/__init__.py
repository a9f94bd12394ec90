"""Large pairwise problems: a coarse start, then sparse samples of the plan, which full passes correct and check."""

from jzot._multiscale.eligibility import may_gain
from jzot._multiscale.rounds import by_samples
from jzot._multiscale.sketch import Sketch, sketched

__all__ = ["Sketch", "by_samples", "may_gain", "sketched"]
