"""A case's check in dense form, beside the oracle's answers to it."""

import numpy as np
from masters import first_master

from builders import data_of
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.underestimator import Aim, Candidate, Samples, prove_underestimator
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.solvers.runtime import Deadline
from oracle.feeder import Feeder


class Check:
    """The first check of a case, in dense form and as the oracle solves it."""

    def __init__(self, case):
        follower = first_master(case).followers[0]
        self.form = dense_form(follower)
        self.box = self.form.box.pick(slice(self.form.linking))
        self._outputs = follower.program.lower[follower.linking]
        self._oracle = Feeder(data_of(case))
        self._names = [unit.name for unit in case.aggregator.units]

    def true(self, point):
        outputs = self._outputs.copy()
        outputs[self.form.free] = point
        return self._oracle.reply(
            0, "normal", dict(zip(self._names, outputs, strict=True)), tie=1e-5
        )

    def prove(self, slopes, start, accuracy, nodes):
        """For g = max(slopes @ (x - start)). Gives the proof, and the samples that it took."""

        def tangent(point):
            slope = slopes[np.argmax(slopes @ (point - start))]
            return Affine(-slope @ start, slope)

        samples = Samples(self.form)
        first = Candidate(start, samples.costs_at(start[None])[0])
        aim = Aim(start=first, enough=1e3, accuracy=accuracy, nodes=nodes, deadline=Deadline())
        return prove_underestimator(samples, self.box, tangent, aim), samples


def points_in(box, rng, count):
    """Many are on faces and corners, where a wrong bound shows first."""
    return box.centre + box.radius * rng.uniform(-1.5, 1.5, (count, len(box.lower))).clip(-1, 1)
