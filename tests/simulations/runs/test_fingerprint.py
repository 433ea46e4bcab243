"""The digest changes with whatever a user's class depends on, and with nothing else."""

import datetime
import functools
import sys
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

from derbid.market import Day
from derbid.simulations.runs import fingerprint as module
from derbid.simulations.runs.fingerprint import Fingerprints, fingerprint

SCRIPT = """
import functools, attrs, numpy as np
import helper

def scaled(x, by=2): return by * x

def adder(amount):
    return lambda x: x + amount

add = adder(3)

@attrs.frozen
class Mine:
    level: float = 4.0
    random: object = np.random.default_rng(5)
    names = {"six"}

    @functools.cached_property
    def slow(self): return 7

    @staticmethod
    def plain(): return 8

    @property
    def value(self): return [add(scaled(helper.number)) for _ in range(9)]
"""


def digest(monkeypatch, script, number=1):
    helper = ModuleType("helper")
    helper.number = number
    monkeypatch.setitem(sys.modules, "helper", helper)
    scope = {"__name__": "notebook"}
    exec(script, scope)
    return fingerprint(scope["Mine"]())


@pytest.mark.parametrize("old", ["by=2", "adder(3", "= 4", "rng(5", "six", "n 7", "n 8", "e(9"])
def test_each_edit_is_noticed(monkeypatch, old):
    assert SCRIPT.count(old) == 1
    assert digest(monkeypatch, SCRIPT.replace(old, old + "1")) != digest(monkeypatch, SCRIPT)


def test_a_helper_module_counts_and_line_numbers_do_not(monkeypatch):
    first = digest(monkeypatch, SCRIPT)
    assert digest(monkeypatch, "\n\n" + SCRIPT) == first
    assert digest(monkeypatch, SCRIPT, number=2) != first


def test_arrays_of_the_same_bytes_differ_by_their_type_and_shape():
    zeros = np.zeros(4)
    views = zeros, zeros.view(int), zeros.reshape(2, 2), zeros.view("M8[s]"), zeros.view("M8[D]")
    assert len(set(map(fingerprint, views))) == len(views)


def test_days_have_their_own_digests_whatever_was_read_before():
    """Each frame is dropped at once, so that a later one may be given its id."""

    def day(number):
        starts = (datetime.datetime(2025, 1, 1, number % 2),)
        return Day(profiles=pd.DataFrame({"price": [float(number // 2)]}), starts=starts)

    run = Fingerprints()
    found = [run.of(day(number)) for number in range(100)]
    assert len(set(found)) == 100
    assert found == [fingerprint(day(number)) for number in range(100)]


def test_a_frame_may_hold_itself():
    frames = [pd.DataFrame({"own": [[number]]}) for number in (1, 2)]
    for frame in frames:
        frame["own"][0].append(frame)
    assert len(set(map(fingerprint, frames))) == 2


@pytest.mark.parametrize("name", ["exports.cpp", "proof.hpp", "calls.py"])
def test_the_kernels_sources_count_as_they_were_at_the_first_digest(tmp_path, monkeypatch, name):
    def in_a_new_process():
        monkeypatch.setattr(module, "_own_code", functools.cache(module._own_code.__wrapped__))
        return fingerprint()

    monkeypatch.setattr(module, "_PACKAGE", tmp_path)
    (kernel := tmp_path / "algorithms" / "kernel").mkdir(parents=True)
    (kernel / name).write_text("1")
    first = in_a_new_process()
    assert in_a_new_process() == first
    (kernel / name).write_text("2")
    assert fingerprint() == first
    assert in_a_new_process() != first
