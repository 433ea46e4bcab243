"""Networks and their physics: readers, DC flow, and a feeder's linear and AC flows."""

from derbid.grid.ac_flow import AcFlow, solve_ac_flow
from derbid.grid.dc_flow import DcFlow
from derbid.grid.feeder import Feeder
from derbid.grid.linear_flow import LinearFlow
from derbid.grid.matpower import read_matpower
from derbid.grid.network import Network
from derbid.grid.pandapower import read_pandapower
from derbid.grid.validation import InputError, Problem

__all__ = [
    "AcFlow",
    "DcFlow",
    "Feeder",
    "InputError",
    "LinearFlow",
    "Network",
    "Problem",
    "read_matpower",
    "read_pandapower",
    "solve_ac_flow",
]
