"""A day's moves against one DSO: the bid, the clearing, the delivery and the settlement."""

import attrs
import pandas as pd

from derbid.agents import DSO, Controls, Outlook, Schedule, Strategy, Tender
from derbid.agents.delivery import Delivery, Dispatcher
from derbid.agents.game import Game
from derbid.agents.planner import NoAnswerError, Planner
from derbid.algorithms import SolverError, Status
from derbid.algorithms.markets.leader import under_bid_rules
from derbid.algorithms.solvers.clock import OutOfTimeError
from derbid.algorithms.solvers.pool import Workers
from derbid.grid.errors import InputError, Problem
from derbid.market import Bids, Clearing, Day
from derbid.market.settlement import imbalance_charge, settle
from derbid.simulations.case import Case
from derbid.simulations.errors import InsecureError
from derbid.simulations.options import Options
from derbid.simulations.results.claim import Claim
from derbid.simulations.solving.insecurity import stopped, why_no_answer


@attrs.frozen(kw_only=True, eq=False)
class Round:
    """What happened, not yet verified. With AC security a day may take several rounds."""

    game: Game
    planner: Planner
    tender: Tender
    clearing: Clearing
    delivery: Delivery
    settlement: pd.DataFrame

    @property
    def schedule(self) -> Schedule:
        return self.game.schedule(self.delivery.answer.values)

    @property
    def controls(self) -> Controls | None:
        inspection = self.game.inspection
        return inspection.answer(self.delivery.answer.replies).controls if inspection else None

    @property
    def claim(self) -> Claim:
        answer, plan = self.delivery.answer, self.game.plan.program
        running = plan.objective(answer.values[: plan.columns])
        reactive = sum(reply.leader_cost for reply in answer.replies)
        return Claim(
            profit=float(self.settlement["aggregator"].sum()) - running - reactive,
            bids=self.tender.bids,
            award=self.clearing.award,
            prices=self.clearing.prices,
            schedule=self.schedule,
            controls=self.controls,
        )


def play_round(
    case: Case, strategy: Strategy, day: Day, options: Options, workers: Workers, dso: DSO | None
) -> Round:
    game = Game.between(strategy, case.iso, dso, day)
    planner = Planner(
        workers=workers, method=options.method, market=options.market, gap=options.gap
    )
    try:
        return _moves(case, strategy, game, planner)
    except NoAnswerError as error:
        raise _why_no_answer(error.status, game, dso, workers) from None
    except OutOfTimeError:
        raise stopped(workers.clock) from None


def _moves(case: Case, strategy: Strategy, game: Game, planner: Planner) -> Round:
    seen = game if strategy.respect_feeder else attrs.evolve(game, inspection=None)
    tender = _tender(strategy, Outlook(game=seen, iso=case.iso, planner=planner))
    clearing = game.auction.clear(tender.bids, planner.workers.solver)
    award, prices, premium = clearing.award, clearing.prices, case.imbalance_premium
    dispatcher = Dispatcher(game=game, award=award, prices=prices, premium=premium, planner=planner)
    delivery = dispatcher.deliver(tender.plan, strategy.respect_feeder)
    charge = imbalance_charge(award, game.award(delivery.answer.values), prices, premium)
    return Round(
        game=game,
        planner=planner,
        tender=tender,
        clearing=clearing,
        delivery=delivery,
        settlement=settle(
            clearing, charge, case.iso.network, case.iso.offers, game.day.period_hours
        ),
    )


def _tender(strategy: Strategy, outlook: Outlook) -> Tender:
    offered = strategy.bid(outlook)
    tender = Tender(bids=offered) if isinstance(offered, Bids) else offered
    if not isinstance(tender, Tender) or tender.bids.day.periods != outlook.day.periods:
        fault, fix = "it gave no bids for this day", "Return outlook.bids(...) or a Tender"
        raise InputError(Problem(field=f"{type(strategy).__name__}.bid", fault=fault, fix=fix))
    return tender


def _why_no_answer(status: Status, game: Game, dso: DSO | None, workers: Workers) -> Exception:
    program = under_bid_rules(game.plan.program, game.auction.market)
    error = why_no_answer(status, program, game, dso, workers)
    if isinstance(error, InsecureError) and error.nearest is not None and error.violations.empty:
        return SolverError("The feeder can be kept secure, but not with what this strategy sells.")
    return error
