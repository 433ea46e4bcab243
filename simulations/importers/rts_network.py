"""RTS-GMLC's buses and branches, as a MATPOWER case."""

import pandas as pd

from derbid.grid.errors import refuse
from derbid.simulations.importers.rts_tables import RtsTables, amounts
from derbid.simulations.inputs.findings import first_few
from derbid.simulations.inputs.table import Table

_BUS_TYPES = {"pq": 1, "pv": 2, "ref": 3}
_BUS_NUMBERS = ("MW Load", "MVAR Load", "MW Shunt G", "MVAR Shunt B", "BaseKV")


def read_buses(tables: RtsTables) -> pd.DataFrame:
    """The columns of MATPOWER's bus table, indexed by bus."""
    table = tables.table("bus.csv", ["Bus ID", "Bus Type", "Area", *_BUS_NUMBERS])
    ids, types = table.whole_numbers("Bus ID"), [t.casefold() for t in table.texts("Bus Type")]
    refuse_repeats(table, "Bus ID", ids)
    refuse(
        first_few(
            table.problem(position, "Bus Type", f"{kind!r} is unknown", "Give PQ, PV or Ref")
            for position, kind in enumerate(types)
            if kind not in _BUS_TYPES
        )
    )
    columns = {
        "bus": ids,
        "type": [_BUS_TYPES[kind] for kind in types],
        "Pd": amounts(table, "MW Load"),
        "Qd": table.numbers("MVAR Load"),
        "Gs": table.numbers("MW Shunt G"),
        "Bs": table.numbers("MVAR Shunt B"),
        "area": table.whole_numbers("Area"),
        "Vm": 1,
        "Va": 0,
        "baseKV": amounts(table, "BaseKV"),
    }
    return pd.DataFrame(columns | {"zone": 1, "Vmax": 1.05, "Vmin": 0.95}, ids)


def network_text(tables: RtsTables, buses: pd.DataFrame) -> str:
    """The file, without generators: offers.csv stands for them."""
    table = tables.table("branch.csv", ["From Bus", "To Bus", "R", "X", "Cont Rating", "Tr Ratio"])
    if table.has("UID"):
        refuse_repeats(table, "UID", table.texts("UID"))
    branches = {
        "from": known_buses(table, "From Bus", buses),
        "to": known_buses(table, "To Bus", buses),
        "r": table.numbers("R"),
        "x": table.numbers("X"),
        "b": table.numbers("B"),
        "rateA": amounts(table, "Cont Rating"),
        "rateB": 0,
        "rateC": 0,
        "ratio": amounts(table, "Tr Ratio"),
    }
    lines = pd.DataFrame(branches | {"angle": 0, "status": 1, "angmin": -360, "angmax": 360})
    return (
        "function mpc = network\n% RTS-GMLC, by DOE/NREL/Alliance, from bus.csv and branch.csv.\n"
        f"mpc.version = '2';\nmpc.baseMVA = 100;\n{_matrix('bus', buses)}\nmpc.gen = [];\n"
        f"{_matrix('branch', lines)}"
    )


def known_buses(table: Table, column: str, buses: pd.DataFrame) -> list[int]:
    numbers = table.whole_numbers(column)
    refuse(
        first_few(
            table.problem(position, column, f"bus.csv has no bus {bus}", "Name one of its buses")
            for position, bus in enumerate(numbers)
            if bus not in buses.index
        )
    )
    return numbers


def refuse_repeats(table: Table, column: str, values: list[int] | list[str]) -> None:
    refuse(
        first_few(
            table.problem(position, column, f"{values[position]!r} is repeated", "Keep one row")
            for position, again in enumerate(pd.Index(values).duplicated())
            if again
        )
    )


def _matrix(name: str, table: pd.DataFrame) -> str:
    rows = "".join("\t" + "\t".join(f"{x:.15g}" for x in row) + ";\n" for row in table.to_numpy())
    return "\n%\t" + "\t".join(table.columns) + f"\nmpc.{name} = [\n{rows}];\n"
