"""The dual function, with the rows eliminated. It knows nothing of methods or of stopping.

setup, marginal         the problem in one unit, and the rule for a side's totals
frame                   the potentials that are absorbed into the kernel, to keep it in range
rows; scaled, capped    the rows' answer to the targets; `roots` and `capped_pairs` serve the last
function, response      the dual's gradient, and its Hessian
"""
