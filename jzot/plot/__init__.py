"""Pictures of plans, totals, fits and convergence. Each function draws on `ax`, or on a new one, and returns it.

They need matplotlib, which the `plot` extra installs.
"""

from jzot.plot._convergence import convergence
from jzot.plot._flows import flows
from jzot.plot._marginals import marginals
from jzot.plot._plan import plan

__all__ = ["convergence", "flows", "marginals", "plan"]
