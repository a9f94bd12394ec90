"""Newton's method, for the problems that Anderson mixing finds hard.

steps                   the line search
prediction, krylov      the linear system, and conjugate gradients
groups                  their preconditioner
annealing               the loop over frames and temperatures
"""
