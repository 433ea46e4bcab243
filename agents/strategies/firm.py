"""Bids that leave the ISO one best award, and the market one price for it.

A bid that is no larger than its sale can only be cut: by less up reserve, with or without more
energy; by less down reserve, with or without less energy; or by curtailing PV. Each cut must cost
the ISO something. So reserve is offered below its price, and what has no room for that is withheld.
"""

import numpy as np
import scipy.sparse as sp

from derbid.agents.game import Game
from derbid.agents.iso import ISO
from derbid.algorithms.markets.single_level import Firmness
from derbid.algorithms.model.program import Floats, Indices, Mask
from derbid.market import Bids, BidTerms, Prices
from derbid.market.bids import BID_TERMS

MARGIN_MW = 1e-3
"""How far inside its price region a firm sale stays."""

_SHADE = 0.9  # of the highest offer at which reserve would be taken
_LEAST_PRICE = 1e-3  # below it, a shaded offer is too near the price for a solver to tell


def firmness(game: Game, iso: ISO) -> Firmness:
    """The margin, and the prices of energy, up and down without which something is not sold."""
    _, _, up, down = game.plan.award
    columns = [up, down, down, _columns(game).inflexible_mw]
    weights = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 0, 0]])
    least = [0.0, 0.0, 0.0, -iso.curtailment_penalty]
    return Firmness(
        margin=MARGIN_MW,
        columns=np.concatenate(columns),
        worth=sp.csr_array(sp.kron(weights, sp.eye_array(game.day.periods))),
        least=np.repeat(least, game.day.periods) + _LEAST_PRICE,
    )


def firm_bids(game: Game, decisions: Floats, prices: Prices) -> Bids:
    """The planned quantities, with offers at which all of them are taken at these prices."""
    up, down = prices.up, prices.down + prices.energy.clip(max=0)
    return with_offers(game, decisions, np.array([prices.energy, _SHADE * up, _SHADE * down]))


def with_offers(game: Game, decisions: Floats, offers: Floats) -> Bids:
    """The planned bids with these offers, by product, except where a subclass has its own rule."""
    columns, free, decisions = _offers(game), free_offers(game), decisions.copy()
    decisions[columns[free]] = offers[free]
    return game.bids(decisions)


def free_offers(game: Game) -> Mask:
    """By product and period, whether the aggregator's own model leaves the offer open."""
    program = game.plan.program
    ruled = np.isfinite([program.lower, program.upper]).any(axis=0) | (program.cost != 0)
    ruled[program.matrix.indices] = True
    return np.asarray(~ruled[_offers(game)])


def _offers(game: Game) -> Indices:
    bids = _columns(game)
    return np.array([bids.energy_offer, bids.up_offer, bids.down_offer])


def _columns(game: Game) -> BidTerms[Indices]:
    return BidTerms(**dict(zip(BID_TERMS, game.plan.bids, strict=True)))
