"""Whatever is written into a gurobipy model is read, or refused by name."""

import math
import re

import gurobipy as gp
import numpy as np
import pytest
from gurobipy import GRB

from derbid.algorithms import UnsupportedModelError
from derbid.algorithms.builder import UNREAD, name_prefix, open_factory
from derbid.algorithms.solvers.highs import Highs

needs_14 = pytest.mark.skipif(gp.gurobi.version() < (14,), reason="new in gurobipy 14")


def read(write, objective=lambda price, x, y: -2 * x - y, linear=True):
    """Minimise -2 x - y with x + y <= 4 and x, y in [0, 3], after `write`: -7 without it."""
    with open_factory() as book, book.builder("the seller") as builder:
        model = builder.model
        (price,) = builder.linking(np.array([0]), "price").tolist()
        x, y = model.addVar(ub=3, name="x"), model.addVar(ub=3, name="y")
        model.addConstr(x + y <= 4, name="room")
        model.update()
        write(model, x, y)
        builder.positions([x, y])
        builder.minimise(objective(price, x, y), "hourly_cost")
        return builder.read_linear() if linear else builder.read()


def nothing(model, x, y):
    pass


def lazy_limit(model, x, y):
    model.addConstr(x <= 1).Lazy = 1


def hints(model, x, y):
    x.Start, y.VarHintVal, y.BranchPriority, model.Params.MIPGap = 0, 0, 5, 0.5


def drop_own_variable(model, x, y):
    spare = model.addVar(lb=1)
    model.addConstr(x + spare <= 2)
    model.update()
    model.remove(spare)


@pytest.mark.parametrize(
    ("write", "optimum"),
    [
        (nothing, -7),
        (hints, -7),
        (lazy_limit, -5),
        (drop_own_variable, -6),
        (lambda m, x, y: m.remove(m.getConstrByName("room")), -9),
        (lambda m, x, y: m.addRange(x - y, -1, 1), -6.5),
        (lambda m, x, y: m.chgCoeff(m.getConstrByName("room"), x, 4), -3.5),
        (lambda m, x, y: m.addConstr(x <= math.inf), -7),
        (lambda m, x, y: x.setAttr("VType", GRB.BINARY), -5),
        (lambda m, x, y: m.addConstr(x == 2 * m.addVar(vtype=GRB.INTEGER)), -6),
    ],
)
def test_linear_features_are_honoured(write, optimum):
    assert Highs().solve(read(write)).objective == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (lambda m, x, y: m.addConstr(x * y <= 1), "quadratic constraint"),
        (lambda m, x, y: m.addConstr(y == gp.nlfunc.exp(x)), "nonlinear"),
        (lambda m, x, y: m.addConstr(y == gp.abs_(x)), "general constraint"),
        (lambda m, x, y: m.addGenConstrPWL(x, y, [0, 1], [0, 2]), "general constraint"),
        (lambda m, x, y: m.addSOS(GRB.SOS_TYPE1, [x, y]), "SOS"),
        pytest.param(lambda m, x, y: m.addConstr(x**3 <= 1), "nonlinear con", marks=needs_14),
        pytest.param(lambda m, x, y: m.setObjective(x**3), "nonlinear obj", marks=needs_14),
        (lambda m, x, y: m.setPWLObj(x, [0, 1, 2], [0, 1, 3]), "piecewise.*hourly_cost"),
        (lambda m, x, y: m.setObjective(x * x), "quadratic objective.*hourly_cost"),
        (lambda m, x, y: m.setObjective(5 * y), "cost on y.*hourly_cost"),
        (lambda m, x, y: m.addVar(obj=5, name="fuel"), "cost on fuel.*hourly_cost"),
        (lambda m, x, y: m.feasRelaxS(0, False, False, True), "cost on.*hourly_cost"),
        (lambda m, x, y: m.setAttr("ObjCon", 3.0), "ObjCon"),
        (lambda m, x, y: m.setAttr("ModelSense", GRB.MAXIMIZE), "ModelSense"),
        (lambda m, x, y: m.setObjectiveN(x, 0, weight=3), "multiple objectives"),
        (lambda m, x, y: m.setObjectiveN(x, 1), "multiple objectives"),
        (lambda m, x, y: m.setAttr("NumScenarios", 2), "scenarios"),
        (lambda m, x, y: x.setAttr("VType", GRB.SEMICONT), "x is semi-continuous"),
        (lambda m, x, y: y.setAttr("VType", GRB.SEMIINT), "y is semi-continuous"),
        (lambda m, x, y: m.remove(x), "removed"),
        (lambda m, x, y: m.addConstr(math.nan * x + y <= 1), "NaN"),
        (lambda m, x, y: m.addConstrs(y <= math.nan * x for _ in range(2)), "NaN"),
        (lambda m, x, y: m.addLConstr(y, "<", rhs=math.nan * x), "NaN"),
        (lambda m, x, y: m.addRange(y + math.nan * x, 0, 1), "NaN"),
        (lambda m, x, y: m.addMVar(2, ub=np.array([1, math.nan])), "Nan"),
        (lambda m, x, y: m.addConstr(math.inf * x <= 1), "Inf"),
        (lambda m, x, y: m.addConstr(GRB.INFINITY * x <= 1, name="big"), "big has an infinite"),
        (lambda m, x, y: m.addConstr(x >= math.inf, name="far"), "far has an infinite"),
        (lambda m, x, y: m.addVar(lb=math.inf, name="far"), "far has an infinite"),
        (lambda m, x, y: m.getVars()[0].setAttr("UB", 1), r"price\[0\] is given a bound"),
        (lambda m, x, y: m.getVars()[0].setAttr("VType", "I"), r"price\[0\] is made integer"),
    ],
)
def test_any_other_feature_is_refused_by_name(write, named):
    with pytest.raises(UnsupportedModelError, match=named) as refusal:
        read(write)
    assert "the seller" in str(refusal.value)


def test_an_objective_may_multiply_linking_variables_by_its_own():
    fragment = read(nothing, lambda price, x, y: 3 * price * x - y + 2, linear=False)
    assert Highs().solve(fragment.at(np.array([-1.0]))).objective == pytest.approx(-8)


@pytest.mark.parametrize(
    ("objective", "linear"),
    [
        (lambda price, x, y: price * x, True),
        (lambda price, x, y: x * y, False),
        (lambda price, x, y: price * price, False),
        pytest.param(lambda price, x, y: price * x + y**3, False, marks=needs_14),
    ],
)
def test_no_other_product_is_dropped_from_an_objective(objective, linear):
    with pytest.raises(UnsupportedModelError, match="linear"):
        read(nothing, objective, linear)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda model, row: model.remove(row), "removed"),
        (lambda model, row: model.addVar(column=gp.Column([1.0], [row])), "limit is given a var"),
    ],
)
def test_a_finished_section_cannot_change_its_shape(change, named):
    with open_factory() as book, book.builder("the seller") as builder:
        row = builder.model.addConstr(builder.model.addVar() <= 1, name="limit")
        builder.extent()
        change(builder.model, row)
        with pytest.raises(UnsupportedModelError, match=named):
            builder.read()


def test_a_refusal_names_the_part_that_was_being_written():
    def write(model, x, y):
        with name_prefix(model, "boiler"):
            model.addConstr(x * x <= 1)

    with pytest.raises(UnsupportedModelError, match="boiler has a quadratic constraint"):
        read(write)


READ = """LB UB Obj ObjCon ModelSense VType VarName RHS Sense ConstrName NumVars NumConstrs D?NumNZs
NumIntVars NumBinVars IsMIP"""
PART_OF_WHAT_IS_REFUSED = r"""(QC|NLC|GenConstr|Func|ObjN|ScenN|PWLObj)\w* IsQC?P NumQCNZs NumObj"""
STEERS_THE_SEARCH = r"""Lazy [PD]?Start NumStart [CV]Basis VarHint\w+ BranchPriority Partition
PoolIgnore IIS\w+Force"""
LABELS = r"ModelName [CV]Tag Fingerprint LicenseExpiration (Max|Min)\w+"
RESULTS = r"""Xn? Pi RC Slack Status Runtime Work MemUsed MIPGap \w+Count Obj(Val|BoundC?)
(Bar|Batch|Farkas|IIS|Kappa|Pool|PreCrossover|SA|ObjPassN)\w* \w+(Vio|Residual)(Index|Sum)? UnbdRay
ConcurrentWinMethod IsConvex NumObjPasses PreFixVal VarPreStat"""


def test_every_attribute_of_gurobipy_is_accounted_for():
    """A new one fails this test until someone decides whether it changes a model's meaning."""
    kinds = READ, PART_OF_WHAT_IS_REFUSED, STEERS_THE_SEARCH, LABELS, RESULTS
    known = re.compile("|".join(" ".join(kinds).split()))
    attributes = [name for name in dir(GRB.Attr) if not name.startswith("_")]
    assert [name for name in attributes if not (name in UNREAD or known.fullmatch(name))] == []
    assert [name for name, feature in UNREAD.items() if "does not know" in feature] == []
