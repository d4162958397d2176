"""Formulas. formulaic parses them, and supplies its transforms; the columns are made here, so that none is dense.

table.py        the columns of a frame that a formula reads
expressions.py  the Python inside a term, and the fixed list of transforms that a file may hold
variables.py    what an expression gives: numbers, levels, bins or a spline
syntax.py       a formula as it is written
learning.py     how a written variable learns from the training rows
terms.py        products of variables, and their matrix
coding.py       base levels, and the differences of neighbouring levels
fitted.py       a formula once it has learned from some rows, as the `Features` of a fit
source.py       a formula with its frame, from which it can learn again in each fold
"""
