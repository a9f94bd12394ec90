"""The solver. Start at `driver.py`; docs/architecture.md has a walk through it, and a glossary.

driver, method, state   a start, a step and a stopping test; what a method is; what lasts from step to step
dual/                   the function to minimise
methods/                the rules for the next point
verdict/                when to stop, and with what status
absorption              the move to a new frame
optimum                 what the derivatives and the `Solution` are made from
batching, eager         the driver under `vmap`, and outside `jit`
"""
