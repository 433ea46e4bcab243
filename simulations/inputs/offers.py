"""The other participants' offers, and how a network's generators and their costs make them."""

import math
import re
from collections import defaultdict
from itertools import pairwise
from typing import Any

import attrs
import pandas as pd

from derbid.grid import Network
from derbid.grid.network import Block
from derbid.grid.validation import Problem, bad_input, listing, refuse
from derbid.market import Offer
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.schema import DerivedOffers

_INSTEAD = "Mend it, or name an offers file under [market]"


@attrs.frozen
class OfferList:
    """Offers, and where in `source` each came from, as a prefix for its fields."""

    source: str
    offers: tuple[Offer, ...]
    places: tuple[str, ...]

    def relocate(self, problem: Problem) -> Problem:
        """`problem` with its place in `source`, if the ISO found it in an offer."""
        if match := re.fullmatch(r"offers\[(\d+)\]\.(\w+)", problem.field):
            field = self.places[int(match[1]) - 1] + match[2]
            return attrs.evolve(problem, file=self.source, field=field)
        if problem.field == "offers":
            return attrs.evolve(problem, file=self.source, field="column name")
        return problem


def derive_offers(network: Network, rule: DerivedOffers, findings: Findings) -> OfferList:
    """Each generator's capacity, from zero up, in blocks at their marginal cost."""
    generators, source = network.generators, network.source
    sellers = generators[(generators["p_max_mw"] > 0) & (network.fixed_output_mw() == 0)]
    if sellers.empty:
        raise bad_input(source, "generators", "none is in service to make an offer", _INSTEAD)
    faults = Findings()
    offers, places, falling = [], [], []
    for label, generator in sellers.iterrows():
        place = f"generator {label}"
        with faults.catch(source, f"{place}, "):
            blocks = _blocks(generator, rule.steps)
            if _falls(blocks):
                falling.append(label)
            for step, block in enumerate(blocks, 1):
                offers.append(_offer(f"{_name(label)}.{step}", int(generator["bus"]), block, rule))
                places.append(f"{place}, derived ")
    refuse(first_few(faults.problems))

    findings.warn(
        source,
        "offers are derived from its costs, taken to be in the case's currency, with "
        f"{rule.reserve_share:.0%} of capacity as reserve at {rule.reserve_price_share:.0%} "
        "of the energy price, as [market.derived_offers] can set",
    )
    if len(bounded := sellers.index[sellers["p_min_mw"] > 0]):
        message = f"offers start at 0 MW, not at the minimum of generators {listing(bounded)}"
        findings.warn(source, message)
    if falling:
        message = f"marginal costs of generators {listing(falling)} fall, so top blocks sell first"
        findings.warn(source, message)
    return OfferList(source, tuple(offers), tuple(places))


def with_buyers(
    sellers: OfferList,
    network: Network,
    rule: DerivedOffers | None,
    prices: tuple[float, float],
    findings: Findings,
) -> OfferList:
    """`sellers`, and a buyer's offers for each range of negative output in the network.

    Args:
        rule: None beside an offers file, which replaces every generator that can sell.
        prices: The floor and the cap.
    """
    generators, fixed = network.generators, network.fixed_output_mw()
    steps = (rule or DerivedOffers()).steps
    if len(held := fixed[fixed != 0]):
        outputs = listing(f"{label} at {mw:g} MW" for label, mw in held.items())
        findings.warn(network.source, f"in every period, whatever the price: generators {outputs}")
    offers, doubts = [], defaultdict(list)
    for label, generator in generators[generators["p_min_mw"] < fixed.clip(upper=0)].iterrows():
        lowest, highest = float(generator["p_min_mw"]), float(generator["p_max_mw"])
        if highest > 0 and rule is None:
            # An external grid without a minimum is an ordinary seller, which the file replaces.
            if math.isfinite(lowest):
                doubts["can buy as well as sell, and the offers file replaces both"].append(label)
        elif math.isinf(lowest):
            doubts["have no minimum, so they buy nothing"].append(label)
        elif generator["cost"] is None:
            doubts["are dispatchable loads without a cost curve, and buy nothing"].append(label)
        else:
            blocks = generator["cost"].blocks(min(highest, 0.0), steps, lowest)
            if _falls(blocks):
                doubts["value their last MW the most, so they buy those first"].append(label)
            if not all(prices[0] <= block.price <= prices[1] for block in blocks):
                doubts["bid beyond the price floor or cap, and are held to it"].append(label)
            offers += [
                Offer(
                    name=f"{_name(label)}.buy{step}",
                    bus=int(generator["bus"]),
                    p_max_mw=block.mw,
                    energy_price=min(max(block.price, prices[0]), prices[1]),
                    side="buy",
                )
                for step, block in enumerate(reversed(blocks), 1)
            ]
    for doubt, labels in doubts.items():
        findings.warn(network.source, f"generators {listing(labels)} {doubt}")
    places = (f"buyer {offer.name} of {network.source}, " for offer in offers)
    return OfferList(sellers.source, (*sellers.offers, *offers), (*sellers.places, *places))


def _name(label: object) -> str:
    return label if isinstance(label, str) else f"gen{label}"


def _falls(blocks: list[Block]) -> bool:
    # Points of a straight line that were rounded give slopes that differ a little.
    return any(b.price < a.price - 0.001 * abs(a.price) for a, b in pairwise(blocks))


def _blocks(generator: "pd.Series[Any]", steps: int) -> list[Block]:
    if generator["cost"] is None:
        raise bad_input("", "cost", "it has no usable cost curve to derive offers from", _INSTEAD)
    if math.isinf(generator["p_max_mw"]):
        raise bad_input("", "capacity", "it has no limit, so it cannot be offered", _INSTEAD)
    blocks: list[Block] = generator["cost"].blocks(float(generator["p_max_mw"]), steps)
    if not all(math.isfinite(block.price) for block in blocks):
        raise bad_input("", "cost", "its marginal cost is not a finite number", _INSTEAD)
    return blocks


def _offer(name: str, bus: int, block: Block, rule: DerivedOffers) -> Offer:
    reserve_mw = rule.reserve_share * block.mw
    price = rule.reserve_price_share * max(block.price, 0.0)
    return Offer(
        name=name,
        bus=bus,
        p_max_mw=block.mw,
        energy_price=block.price,
        up_max_mw=reserve_mw,
        up_price=price,
        down_max_mw=reserve_mw,
        down_price=price,
    )
