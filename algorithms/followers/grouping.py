"""Standing in for thousands of absolute values with the means of groups that move alike.

A group's sum is at least its weight times the absolute value of its mean, so the objective is never
overrated. An affine function that is above the absolute value all across the group adds up to its
value at the mean, so a value-function bound need only allow for the group's spread.
"""

import heapq

import attrs
import numpy as np

from derbid.algorithms.followers.dense import Convex, DenseFollower
from derbid.algorithms.model.program import Floats, Indices

_MOST_TERMS = 1000  # up to which each term is kept, so that small gaps can be proven too
_GROUPS = 200


def with_grouped_terms(follower: DenseFollower, most: int = _MOST_TERMS) -> DenseFollower:
    """A follower with few terms, for which all that is proven holds for this one as well."""
    objective, box = follower.objective, follower.box
    if len(objective.terms) <= most:
        return follower
    sizes = objective.weights.max(axis=0)
    if not all(_weighs_alike(each, objective, sizes) for each in (objective, *follower.caps)):
        return follower
    swings, middles = objective.terms * box.radius, objective.offsets + objective.terms @ box.centre
    groups = _clusters(np.column_stack([swings, middles.mean(axis=0)]), sizes, min(_GROUPS, most))
    members = groups == np.arange(groups.max() + 1)[:, None]
    means = members * sizes / (members @ sizes)[:, None]
    distances = abs(swings - (means @ swings)[groups]).sum(axis=1)
    distances += abs(middles - (middles @ means.T)[:, groups]).max(axis=0)

    def grouped(function: Convex) -> Convex:
        return function._replace(
            terms=means @ function.terms,
            offsets=function.offsets @ means.T,
            weights=function.weights @ members.T,
        )

    return attrs.evolve(
        follower,
        objective=grouped(objective),
        caps=tuple(map(grouped, follower.caps)),
        spread=(members * distances).max(axis=1),
    )


def _weighs_alike(function: Convex, objective: Convex, sizes: Floats) -> bool:
    """Whether it has the objective's terms, and in every mode weighs them in these proportions."""
    return (
        bool((sizes > 0).all())
        and np.array_equal(function.terms, objective.terms)
        and np.allclose(function.weights / sizes, function.weights[:, :1] / sizes[0], 1e-13, 0)
    )


def _clusters(points: Floats, weights: Floats, count: int) -> Indices:
    """A label for each point, from halving whichever cluster is the most scattered."""

    def entry(members: Indices) -> tuple[float, int, Indices, Floats]:
        distances = abs(points[members] - points[members].mean(axis=0)).sum(axis=1)
        return -weights[members].sum() * distances.max(), members[0], members, distances

    heap = [entry(np.arange(len(points)))]
    while len(heap) < count:
        *_, members, distances = heap[0]
        own = points[members]
        from_first = abs(own - own[distances.argmax()]).sum(axis=1)
        if not from_first.any():
            break
        nearer = from_first < abs(own - own[from_first.argmax()]).sum(axis=1)
        heapq.heapreplace(heap, entry(members[nearer]))
        heapq.heappush(heap, entry(members[~nearer]))
    labels = np.empty(len(points), dtype=np.intp)
    for label, (*_, members, _) in enumerate(heap):
        labels[members] = label
    return labels
