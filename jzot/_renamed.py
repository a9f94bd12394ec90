"""Pickles name the private classes and functions that a pairwise plan holds. These keep their old names resolving."""

import importlib
import sys

_MODULES = {
    "_costs.program": "_costs.pairwise_cost.program",
    "_solver.frame": "_solver.dual.frame",
    "_solver.scaled": "_solver.dual.scaled",
    "_solver.capped_pairs": "_solver.dual.capped_pairs",
}
_FUNCTIONS = {("_updates", "_plan_entry"): "_solver.methods.framed"}

for old, new in _MODULES.items():
    sys.modules[f"jzot.{old}"] = importlib.import_module(f"jzot.{new}")
for (old, name), new in _FUNCTIONS.items():
    setattr(importlib.import_module(f"jzot.{old}"), name, getattr(importlib.import_module(f"jzot.{new}"), name))
