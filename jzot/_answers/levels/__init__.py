"""The levels of the potentials across weak links, on which `log_plan` and `extend` depend although the plan does not.

A sharp plan falls into blocks that exchange less mass than the solve's residual, so the solve leaves each block's
potentials at an arbitrary level against the others'. Start at `settlement.py`.
"""
