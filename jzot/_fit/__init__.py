"""Learning a problem's parameters from observed flows."""

from jzot._fit.fitting import Fit, fit
from jzot._fit.inference import summary
from jzot._fit.table import Summary

__all__ = ["Fit", "Summary", "fit", "summary"]
