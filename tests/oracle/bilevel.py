"""Bilevel problems in the form of `BilevelProblem.from_dict`, by trying the leader's choices."""

import itertools
import math

import numpy as np
from scipy.optimize import LinearConstraint, milp

OPTIMAL, INFEASIBLE = 0, 2


def value_at(problem, x, tie=1e-8):
    """The leader's objective with the follower's kindest best reply; infinite if there is none."""
    y, leader, follower = problem["y"], problem["leader"], problem["follower"]

    def rows(level):
        count = len(level["b"])
        sides = level["b"] - np.reshape(level["A"], (count, len(x))) @ x
        return LinearConstraint(np.reshape(level["B"], (count, len(y["lb"]))), ub=sides + tie)

    def minimise(cost, *constraints):
        for presolve in (False, True):  # scipy's HiGHS now and then fails one way
            found = milp(
                cost,
                constraints=constraints,
                integrality=y["integer"],
                bounds=(y["lb"], y["ub"]),
                options={"mip_rel_gap": 0, "presolve": presolve},
            )
            if found.status in (OPTIMAL, INFEASIBLE):
                return found
        raise AssertionError(found.message)

    if not (best := minimise(follower["dy"], rows(follower))).success:
        return math.inf
    optimal = LinearConstraint([follower["dy"]], ub=best.fun + tie)
    kindest = minimise(leader["cy"], rows(follower), rows(leader), optimal)
    return leader["const"] + np.dot(leader["cx"], x) + kindest.fun if kindest.success else math.inf


def least_on_grid(problem, step=0.5):
    """The optimum if the leader's variables are all integers; otherwise, no less than it."""
    x = problem["x"]
    axes = [
        np.arange(lower, upper + 1e-9, 1 if integer else step)
        for lower, upper, integer in zip(x["lb"], x["ub"], x["integer"], strict=True)
    ]
    return min(value_at(problem, np.array(point)) for point in itertools.product(*axes))
