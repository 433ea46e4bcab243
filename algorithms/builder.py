"""Where agents write their equations in gurobipy, and how these are read into arrays.

Nothing is solved here, so the size limit of the bundled Gurobi licence does not apply.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import gurobipy as gp
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.model.fragment import Extent, Fragment
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.solvers.gurobi import open_environment

_LONGEST_PREFIX = 40  # Gurobi refuses names of over 255 bytes


class ModelBuilder:
    """A gurobipy model that is being written. Take its linking variables before adding anything else."""

    def __init__(self, model: gp.Model) -> None:
        self.model = model
        self._links: list[int] = []

    def linking(self, links: Indices, name: str) -> gp.MVar:
        """Variables that stand for the leader's columns `links`, in the same shape."""
        if self.extent().columns != len(self._links):
            raise RuntimeError("A fragment's inputs must come before its own variables.")
        self._links.extend(links.ravel().tolist())
        return self.model.addMVar(links.shape, lb=-np.inf, name=name)

    def extent(self) -> Extent:
        self.model.update()
        return Extent(self.model.NumConstrs, self.model.NumVars)

    def positions(self, things: gp.MVar | gp.MConstr | list[gp.Var]) -> Indices:
        """The columns of variables or the rows of constraints, in the same shape."""
        self.model.update()
        listed = np.array(things if isinstance(things, list) else things.tolist(), dtype=object)
        return np.array([t.index for t in listed.ravel()], dtype=np.intp).reshape(listed.shape)

    def cost(self) -> Floats:
        """The linear coefficients of the objective as it stands, as a cost to minimise."""
        self.model.update()
        return np.asarray(
            np.multiply(self.model.getAttr("Obj"), self.model.ModelSense), dtype=float
        )

    def read(self) -> Fragment:
        model, cost = self.model, self.cost()
        kinds = np.array(model.getAttr("VType"))
        unsupported = model.NumQConstrs + model.NumSOS + model.NumGenConstrs
        if unsupported or model.NumObj > 1 or np.isin(kinds, ("S", "N")).any():
            raise UnsupportedModelError(
                f"{model.ModelName} may have only one objective, linear constraints, and "
                "continuous or integer variables. Write the rest in linear form."
            )
        lower, upper = _unbounded(model.getAttr("LB")), _unbounded(model.getAttr("UB"))
        senses, sides = np.array(model.getAttr("Sense"), dtype=str), model.getAttr("RHS")
        program = Program(
            cost=cost,
            offset=model.ObjCon * model.ModelSense,
            lower=np.where(kinds == "B", np.maximum(lower, 0.0), lower),
            upper=np.where(kinds == "B", np.minimum(upper, 1.0), upper),
            integer=kinds != "C",
            column_names=np.array(model.getAttr("VarName"), dtype=object),
            matrix=sp.csr_array(model.getA()),
            row_lower=np.where(senses == "<", -np.inf, _unbounded(sides)),
            row_upper=np.where(senses == ">", np.inf, _unbounded(sides)),
            row_names=np.array(model.getAttr("ConstrName"), dtype=object),
        )
        links = np.array(self._links, dtype=np.intp)
        return Fragment(program=program, links=links, bilinear_cost=self._bilinear_cost())

    def _bilinear_cost(self) -> sp.csr_array:
        linking, model = len(self._links), self.model
        if not model.NumQNZs:
            return sp.csr_array((model.NumVars, linking))
        products = sp.csr_array(model.getQ() + model.getQ().T) * model.ModelSense
        bilinear = sp.csr_array(products[:, :linking])
        if bilinear[:linking].nnz or products[linking:, linking:].nnz:
            raise UnsupportedModelError(
                f"The objective of {model.ModelName} must be linear in its own variables."
            )
        return bilinear


class ModelFactory:
    """Sketches that share one Gurobi environment, which can be slow to open."""

    def __init__(self, environment: gp.Env) -> None:
        self._environment = environment

    @contextmanager
    def builder(self, name: str) -> Iterator[ModelBuilder]:
        with gp.Model(name, env=self._environment) as model:
            yield ModelBuilder(model)


@contextmanager
def open_factory() -> Iterator[ModelFactory]:
    with open_environment() as environment:
        yield ModelFactory(environment)


@contextmanager
def name_prefix(model: gp.Model, prefix: str) -> Iterator[None]:
    """Put `prefix` before the name of each variable and constraint that is added inside."""
    model.update()
    rows, columns = model.NumConstrs, model.NumVars
    yield
    model.update()
    prefix = prefix[:_LONGEST_PREFIX]
    variables, constraints = model.getVars()[columns:], model.getConstrs()[rows:]
    for variable in variables:
        variable.VarName = f"{prefix}.{variable.VarName}"
    for constraint in constraints:
        constraint.ConstrName = f"{prefix}.{constraint.ConstrName}"


def _unbounded(bounds: list[float]) -> Floats:
    """Gurobi takes any bound of 1e20 or more as infinite."""
    values = np.array(bounds, dtype=float)
    return np.where(abs(values) >= 1e20, np.copysign(np.inf, values), values)
