"""`write_model`: a day's single-level MILP as a file."""

import datetime
from os import PathLike
from pathlib import Path

import numpy as np

from derbid.agents.game import Game
from derbid.algorithms.markets.single_level import MarketMethod, absorb_market
from derbid.algorithms.model.scaling import Scales
from derbid.algorithms.search.master import Master
from derbid.algorithms.solvers.highs import SUFFIXES, write_program
from derbid.algorithms.solvers.runtime import Workers, pick_solver
from derbid.grid.validation import bad_input
from derbid.simulations.case import Case
from derbid.simulations.options import Options


def write_model(
    case: Case,
    path: str | PathLike[str],
    *,
    day: datetime.date | str | None = None,
    security: bool = False,
    market: MarketMethod = "kkt",
) -> Path:
    """Write the aggregator and the ISO as one MILP, in a new .mps or .lp file.

    It minimises minus the profit. With `security` it is the first master, (22a)-(22c), in which
    the aggregator also picks the DSO's controls, so its optimum is only a bound. The objective,
    the aggregator's own variables and the prices are in the case's units, and the rest in per-unit.

    Args:
        case: What to write.
        path: The file, whose suffix decides its format.
        day: Its date, if the case has several.
        market: How the ISO enters: as "kkt" conditions, or as critical "regions".
    """
    path, options = Path(path), Options(security=security, market=market)
    if path.suffix not in SUFFIXES:
        raise bad_input(path, "", "its suffix names no format", f"Use {' or '.join(SUFFIXES)}")
    if path.exists() or not path.parent.is_dir():
        raise bad_input(path, "", "it exists, or its folder does not", "Name a new file")
    case = case.sole()
    (chosen,) = case.run_of([case.day(day)])
    game = Game.between(case.aggregator, case.iso, case.dso if security else None, chosen)
    workers = Workers(pick_solver(options.solver))
    with game.auction.naming_periods():
        leader = absorb_market(game.fleet.program, game.auction.market, options.market, workers)
    master = Master(leader.program, game.followers, workers.solver).program
    columns = np.ones(master.columns)
    columns[: game.fleet.program.columns] = game.fleet.column_scales
    columns[leader.prices] = game.base.price
    scales = Scales(columns=columns, rows=np.ones(master.rows), objective=game.base.money)
    try:
        write_program(scales.undone().applied_to(master), path)
    except OSError as error:
        raise bad_input(path, "", "it cannot be written", "Choose another folder") from error
    return path
