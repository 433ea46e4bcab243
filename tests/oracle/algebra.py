"""Linear expressions and a model over scipy's `milp`."""

import math
from collections import defaultdict

import numpy as np
from scipy import optimize, sparse

CONSTANT = -1


class Linear:
    """Coefficients by column. `a <= b` and `a >= b` give the expression that must not exceed 0."""

    __array_ufunc__ = None

    def __init__(self, terms):
        self.terms = terms

    def __add__(self, other):
        return total([self, other])

    def __mul__(self, factor):
        return Linear({column: factor * value for column, value in self.terms.items()})

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __le__(self, other):
        return self - other

    def __ge__(self, other):
        return other - self

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def constant(self):
        return self.terms.get(CONSTANT, 0.0)

    def coefficients(self):
        return [(column, value) for column, value in self.terms.items() if column != CONSTANT]


def total(parts):
    terms = defaultdict(float)
    for part in parts:
        for column, value in (part.terms if isinstance(part, Linear) else {CONSTANT: part}).items():
            terms[column] += value
    return Linear(dict(terms))


class Solution:
    """Call it on an expression for that expression's value."""

    def __init__(self, values, cost):
        self.values = values
        self.cost = self(cost)

    def __call__(self, expression):
        linear = total([expression])
        return linear.constant + sum(self.values[c] * value for c, value in linear.coefficients())


class Model:
    def __init__(self):
        self.columns = []
        self.rows = []

    def variable(self, lower=0.0, upper=math.inf, integer=False):
        self.columns.append((lower, upper, integer))
        return Linear({len(self.columns) - 1: 1.0})

    def free(self):
        return self.variable(-math.inf)

    def binary(self):
        return self.variable(0, 1, integer=True)

    def require(self, *excesses):
        self.rows += [(total([excess]), -math.inf, 0.0) for excess in excesses]

    def equate(self, left, right, within=0.0):
        self.rows.append((total([left, -right]), -within, within))

    def minimise(self, cost):
        """None if infeasible. Integers are rounded and the rest solved again, so no big-M leaks."""
        cost = total([cost])
        lower, upper, integer = np.array(self.columns, dtype=float).T
        vector = np.zeros(len(lower))
        for column, value in cost.coefficients():
            vector[column] = value
        rows = self._constraint()

        def run(integrality):
            return optimize.milp(
                vector,
                constraints=rows,
                bounds=(lower, upper),
                integrality=integrality,
                options={"mip_rel_gap": 1e-9},
            )

        found = run(integer)
        if found.success and (whole := integer > 0).any():
            lower[whole] = upper[whole] = found.x[whole].round()
            found = run(None)
        assert found.status in (0, 2), found.message
        return Solution(found.x, cost) if found.success else None

    def _constraint(self):
        entries = [
            (value, row, column)
            for row, (linear, _, _) in enumerate(self.rows)
            for column, value in linear.coefficients()
        ]
        values, rows, columns = zip(*entries, strict=True)
        matrix = sparse.csr_matrix((values, (rows, columns)), (len(self.rows), len(self.columns)))
        limits = [(low - row.constant, high - row.constant) for row, low, high in self.rows]
        return optimize.LinearConstraint(matrix, *np.transpose(limits))
