"""The solver of problems with a `Structure`: fused terms, linear constraints, and a matrix in the L2 term.

solver.py       proximal Newton steps, and the duality gap
curvature.py    the Hessian of the loss, in all coordinates or in a few combinations of them
model.py        a quadratic model under the whole penalty, solved on ever finer partitions of the coordinates
chains.py       the exact prox of chains, which says where a partition must be refined
program.py      the model on one partition
active_set.py   solves a program exactly, from a start that is nearly right
interior.py     finds such a start
systems.py      the linear systems of both
kinks.py        makes exact what they have left within rounding of a kink
shifts.py       the shifts that change nothing, and the fit of least norm
top.py          the first alpha of a path
"""
