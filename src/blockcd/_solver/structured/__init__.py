"""The solver of problems with a `Structure`: fused terms, linear constraints, and a matrix in the L2 term.

    solver.py       proximal Newton steps, and the duality gap
    curvature.py    the Hessian of the loss, in all coordinates or in a few combinations of them
    model.py        a quadratic model under the whole penalty, solved on ever finer partitions of the coordinates
    chains.py       the exact prox of chains, which says where a partition must be refined
    lagrangian.py   the method of multipliers, which solves the model on one partition
    systems.py      its linear systems
    kinks.py        makes exact what it has left within rounding of a kink
    top.py          the first alpha of a path
"""
