"""The dual problem, and the loops that minimise it. docs/architecture.md has a walk through it, and a glossary.

In reading order:

    setup, marginal, screening      the problem in one unit, the rule for a side's totals, faults seen at once
    frame                           absorption, which keeps the kernel in range
    rows; scaled, capped            the rows' answer to the targets; `roots` and `capped_pairs` serve the last
    dual, response                  the function to minimise, and its Hessian
    state                           the stopping test that ends a descent within one frame
    paper, newton                   the methods that descend; `prediction`, `krylov` and `groups` serve the last
    loop; annealing, certificate    the driver, which turns a descent's outcome into a new frame or a status
    optimum                         what the derivatives and the `Solution` are made from
    batching, eager                 the loop under `vmap`, and outside `jit`
"""
