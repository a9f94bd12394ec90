"""The solver for problems with totals or a `pair_floor`, which no scaling of rows and columns can keep.

The groups' potentials join the targets' as unknowns of the dual, and the rows stay eliminated. Start at `joint.py`.
"""
