"""Learning a problem's parameters from observed flows."""

from jzot._fit.fitting import Fit, fit

__all__ = ["Fit", "fit"]
