"""Where agents write their equations in gurobipy, and how these are read into arrays.

Whatever is written into a model is either read or refused by name. Nothing is solved here, so the
size limit of the bundled Gurobi licence does not apply.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, cast

import gurobipy as gp
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from gurobipy import GRB

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.model.fragment import Extent, Fragment
from derbid.algorithms.model.program import Floats, Indices, Mask, Names, Program
from derbid.algorithms.sketch import Sketch
from derbid.algorithms.solvers.gurobi import environment

_LONGEST_PREFIX = 40  # Gurobi refuses names of over 255 bytes
_INFINITE = 1e20  # as Gurobi takes any number of this size

_HARMLESS = {
    # These count what is read.
    *("NumVars", "NumIntVars", "NumBinVars", "NumConstrs", "NumNZs", "IsMIP"),
    # These only repeat another attribute.
    *("IsQP", "IsQCP", "NumQCNZs", "NumObj"),
    # These describe a solve or its starting points.
    *("IsConvex", "NumObjPasses", "NumStart"),
}
_FEATURES = {
    "NumQConstrs": "a quadratic constraint or cost",
    "NumNLConstrs": "a nonlinear constraint",
    "NumGenConstrs": "a general constraint, such as an indicator, a maximum or a nonlinear one",
    "NumSOS": "an SOS constraint",
    "NumPWLObjVars": "a piecewise-linear objective",
    "NumScenarios": "multiple scenarios",
    "IsMultiObj": "multiple objectives",
    "NumQNZs": "a quadratic objective",
    "IsNLP": "a nonlinear objective",  # last, since any nonlinear part sets it
}
UNREAD = {name: feature for name, feature in _FEATURES.items() if hasattr(GRB.Attr, name)} | {
    name: "a feature that derbid does not know"
    for name in dir(GRB.Attr)
    if name.startswith(("Num", "Is")) and name not in _HARMLESS and name not in _FEATURES
}
"""The attributes that are zero in a linear model, and what each shows otherwise.

They come from gurobipy's own list, so what a later version adds is refused until it is read.
"""


class ModelBuilder:
    """A gurobipy model that is being written. Its linking variables come before anything else."""

    def __init__(self, model: gp.Model, name: str) -> None:
        self.model = model
        self._name = name
        self._links: list[int] = []
        self._extents: list[Extent] = []
        self._placed: list[tuple[gp.Var | gp.Constr, int]] = []  # these must keep their positions
        self._has_objective = False

    def linking(self, links: Indices, name: str) -> gp.MVar:
        """Variables that stand for the leader's columns `links`, in the same shape."""
        if self.extent().columns != len(self._links):
            raise RuntimeError("A fragment's linking variables must come before its own.")
        self._links.extend(links.ravel().tolist())
        variables = self.model.addMVar(links.shape, lb=-np.inf, name=name)
        self.extent()
        return variables

    def extent(self) -> Extent:
        """The size so far. The rows and columns within it must stay a program of their own."""
        model = self.model
        model.update()
        self._extents.append(extent := Extent(model.NumConstrs, model.NumVars))
        self._placed.extend((row, row.index) for row in model.getConstrs()[-1:])
        self._placed.extend((column, column.index) for column in model.getVars()[-1:])
        return extent

    def positions(self, things: gp.MVar | gp.MConstr | list[gp.Var]) -> Indices:
        """The columns of variables or the rows of constraints, in the same shape."""
        self.model.update()
        shape = (len(things),) if isinstance(things, list) else things.shape
        listed = _flattened(things if isinstance(things, list) else things.tolist(), len(shape))
        found = np.array([thing.index for thing in listed], dtype=np.intp)
        if (found < 0).any():
            raise self._removal()
        if found.size:
            self._placed.append((listed[found.argmax()], int(found.max())))
        return found.reshape(shape)

    def minimise(self, objective: Any, method: str) -> None:
        """Set the objective, and refuse one that was written into the model, as this erases it.

        Args:
            objective: A gurobipy expression.
            method: Where a subclass states its costs instead, for the message.
        """
        model = self.model
        if not self._has_objective:
            fix = f"State every cost through `{method}`."
            _refuse_unread(model, self._name, objective_fix=fix)
            written = None
            if model.ModelSense != GRB.MINIMIZE:
                written = "the sense of the objective (ModelSense)"
            elif model.ObjCon:
                written = "a constant in the objective (ObjCon)"
            elif (priced := self.cost() != 0).any():
                variable = model.getVars()[priced.argmax()].VarName
                written = f"a cost on {variable} in the objective (obj= or setObjective)"
            if written is not None:
                raise UnsupportedModelError(f"The model of {self._name} sets {written}. {fix}")
        model.setObjective(objective)
        self._has_objective = True

    def cost(self) -> Floats:
        """The linear coefficients of the objective as it stands, as a cost to minimise."""
        self.model.update()
        return np.asarray(np.multiply(self.model.getAttr("Obj"), self.model.ModelSense), float)

    def read(self) -> Fragment:
        """The model as arrays. Its objective may multiply linking variables by its own.

        A lazy constraint is read as any other. Starts, hints and parameters steer only Gurobi's
        search and not its answer, so they are passed over.

        Raises:
            UnsupportedModelError: The arrays cannot hold all of the model.
        """
        model = self.model
        _refuse_unread(model, self._name, quadratic_objective=bool(self._links))
        if any(thing.index != position for thing, position in self._placed):
            raise self._removal()
        kinds = np.array(model.getAttr("VType"), dtype=str)
        binary = kinds == GRB.BINARY
        lower, upper = _unbounded(model.getAttr("LB")), _unbounded(model.getAttr("UB"))
        senses = np.array(model.getAttr("Sense"), dtype=str)
        sides = _unbounded(model.getAttr("RHS"))
        program = Program(
            cost=self.cost(),
            offset=model.ObjCon * model.ModelSense,
            lower=np.where(binary, np.maximum(lower, 0.0), lower),
            upper=np.where(binary, np.minimum(upper, 1.0), upper),
            integer=binary | (kinds == GRB.INTEGER),
            column_names=np.array(model.getAttr("VarName"), dtype=object),
            matrix=sp.csr_array(model.getA()),
            row_lower=np.where(senses == GRB.LESS_EQUAL, -np.inf, sides),
            row_upper=np.where(senses == GRB.GREATER_EQUAL, np.inf, sides),
            row_names=np.array(model.getAttr("ConstrName"), dtype=object),
        )
        self._refuse(
            program.column_names,
            ~program.integer & (kinds != GRB.CONTINUOUS),
            "is semi-continuous or semi-integer. Write that in linear form, with a binary",
        )
        self._refuse(
            program.column_names,
            program.integer[: len(self._links)],
            "is made integer, but the leader decides it. Set its type in the leader's model",
        )
        self._refuse_infinite(program)
        self._refuse_late_terms(program)
        links = np.array(self._links, dtype=np.intp)
        return Fragment(program=program, links=links, bilinear_cost=self._bilinear_cost())

    def read_linear(self) -> Program:
        """The model as arrays, for a reader that takes the linking variables just as they come."""
        program, linking = self.read().linear(self._name), slice(len(self._links))
        self._refuse(
            program.column_names,
            np.isfinite(program.lower[linking]) | np.isfinite(program.upper[linking]),
            "is given a bound, but the leader decides it. Write the bound as a constraint",
        )
        return program

    def _bilinear_cost(self) -> sp.csr_array:
        linking, model = len(self._links), self.model
        if not model.NumQNZs:
            return sp.csr_array((model.NumVars, linking))
        half = model.getQ()
        products = sp.csr_array(half + half.T) * model.ModelSense
        bilinear = sp.csr_array(products[:, :linking])
        if bilinear[:linking].nnz or products[linking:, linking:].nnz:
            raise UnsupportedModelError(
                f"The objective of {self._name} is quadratic. It must be linear in its own "
                "variables, and linear in the leader's."
            )
        if (abs(bilinear.data) >= _INFINITE).any():
            raise UnsupportedModelError(f"The objective of {self._name} has an infinite term.")
        return bilinear

    def _refuse_infinite(self, program: Program) -> None:
        columns, rows, matrix = program.column_names, program.row_names, program.matrix
        extreme = np.zeros(program.rows, dtype=bool)
        entries = np.flatnonzero(abs(matrix.data) >= _INFINITE)
        extreme[np.searchsorted(matrix.indptr, entries, side="right") - 1] = True
        for names, faulty, what in (
            (columns, abs(program.cost) >= _INFINITE, "cost"),
            (columns, (program.lower == np.inf) | (program.upper == -np.inf), "value"),
            (rows, (program.row_lower == np.inf) | (program.row_upper == -np.inf), "side"),
            (rows, extreme, "coefficient"),
        ):
            self._refuse(names, faulty, f"has an infinite {what}. Give it a finite one")

    def _refuse_late_terms(self, program: Program) -> None:
        matrix = program.matrix
        for rows, columns in self._extents:
            if (matrix.indices[: matrix.indptr[rows]] >= columns).any():
                self._refuse(
                    program.row_names,
                    program.rows_with(np.arange(columns, program.columns))[:rows],
                    "is given a variable that a later method adds. Add both in one method",
                )

    def _refuse(self, names: Names, faulty: Mask, fault: str) -> None:
        if faulty.any():
            first = names[faulty.argmax()]
            raise UnsupportedModelError(f"In the model of {self._name}, {first} {fault}.")

    def _removal(self) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"A variable or constraint that derbid relies on was removed from the model of "
            f"{self._name}. Override the method that adds it, or fix the variable by its bounds."
        )


class _SketchBuilder(ModelBuilder):
    """For a linear program without linking variables."""

    def __init__(self, name: str) -> None:
        self._sketch = Sketch()
        super().__init__(cast(gp.Model, self._sketch), name)

    def positions(self, things: Any) -> Indices:
        return np.array(things.columns[..., 0])

    def minimise(self, objective: Any, method: str) -> None:
        self._sketch.objective = objective

    def read_linear(self) -> Program:
        program = self._sketch.program()
        limits = program.lower, program.upper, program.row_lower, program.row_upper
        for each in limits:
            each[:] = _unbounded(each)
        if any(np.isnan(each).any() for each in (program.cost, program.matrix.data, *limits)):
            raise UnsupportedModelError(f"The model of {self._name} has a number that is NaN.")
        self._refuse_infinite(program)
        return program


class _NanRefusingModel(gp.Model):
    """gurobipy takes a NaN coefficient in a scalar constraint for zero, and says nothing."""

    def addConstr(self, *parts: Any, **named: Any) -> Any:  # noqa: N802
        _refuse_nan(*parts, *named.values())
        return super().addConstr(*parts, **named)

    def addLConstr(self, *parts: Any, **named: Any) -> Any:  # noqa: N802
        _refuse_nan(*parts, *named.values())
        return super().addLConstr(*parts, **named)

    def addRange(self, *parts: Any, **named: Any) -> Any:  # noqa: N802
        _refuse_nan(*parts, *named.values())
        return super().addRange(*parts, **named)


def _refuse_nan(*parts: object) -> None:
    for part in parts:
        if isinstance(part, gp.LinExpr):
            if math.isnan(sum(map(part.getCoeff, range(part.size())))):
                raise gp.GurobiError(GRB.Error.INVALID_ARGUMENT, "A coefficient is NaN")
        elif isinstance(part, gp.TempConstr):
            _refuse_nan(*vars(part).values())


class ModelFactory:
    """Makes builders in one Gurobi environment."""

    def __init__(self, environment: gp.Env) -> None:
        self._environment = environment

    @contextmanager
    def builder(self, name: str) -> Iterator[ModelBuilder]:
        """A builder with an empty model. Messages call it "the model of `name`"."""
        with _NanRefusingModel(env=self._environment) as model:
            model.ModelName = name
            with _naming_refusals(name):
                yield ModelBuilder(model, name)


class SketchFactory(ModelFactory):
    """Makes builders whose model is a `Sketch`."""

    def __init__(self) -> None:
        pass

    @contextmanager
    def builder(self, name: str) -> Iterator[ModelBuilder]:
        yield _SketchBuilder(name)


@contextmanager
def open_factory() -> Iterator[ModelFactory]:
    """A factory for use in this thread."""
    yield ModelFactory(environment())


@contextmanager
def name_prefix(model: gp.Model, prefix: str) -> Iterator[None]:
    """Put `prefix` before the name of each variable and constraint that is added inside.

    What is refused inside is refused under that name.
    """
    if isinstance(model, Sketch):
        with model.naming(prefix[:_LONGEST_PREFIX]):
            yield
        return
    model.update()
    rows, columns = model.NumConstrs, model.NumVars
    with _naming_refusals(prefix):
        yield
        _refuse_unread(model, prefix)
    prefix = prefix[:_LONGEST_PREFIX]
    for attribute, added in (
        ("VarName", model.getVars()[columns:]),
        ("ConstrName", model.getConstrs()[rows:]),
    ):
        names = [f"{prefix}.{name}" for name in model.getAttr(attribute, added)]
        model.setAttr(attribute, added, names)


@contextmanager
def _naming_refusals(name: str) -> Iterator[None]:
    try:
        yield
    except gp.GurobiError as error:
        raise UnsupportedModelError(
            f"gurobipy refused the model of {name}: {str(error).rstrip('.')}. Equations must be "
            "linear, with finite numbers, in variables that have not been removed."
        ) from error


def _refuse_unread(
    model: gp.Model, name: str, quadratic_objective: bool = False, objective_fix: str = ""
) -> None:
    model.update()
    # Reading a quadratic objective is up to the caller, and gurobipy 14 flags it as nonlinear too.
    passed = ("NumQNZs", "IsNLP") if quadratic_objective and _is_quadratic(model) else ()
    for attribute, feature in UNREAD.items():
        # An attribute that cannot be had describes a solve.
        if attribute not in passed and getattr(model, attribute, False):
            fix = objective_fix if "objective" in feature else ""
            raise UnsupportedModelError(
                f"The model of {name} has {feature} ({attribute}). It may have only linear "
                f"constraints and one linear objective. {fix or 'Write this in linear form.'}"
            )


def _is_quadratic(model: gp.Model) -> bool:
    """Whether the objective has products of two variables, and no other nonlinear part."""
    return model.NumQNZs > 0 and (not hasattr(model, "getNLObj") or model.getNLObj() is None)


def _flattened(nested: Any, depth: int) -> list[Any]:
    """numpy would ask each item for attributes, which takes twenty times as long in gurobipy."""
    flat = [nested]
    for _ in range(depth):
        flat = list(chain.from_iterable(flat))
    return flat


def _unbounded(bounds: npt.ArrayLike) -> Floats:
    values = np.array(bounds, dtype=float)
    return np.where(abs(values) >= _INFINITE, np.copysign(np.inf, values), values)
