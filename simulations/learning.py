"""`MarketSimulation` behind the interfaces of Gymnasium and PettingZoo."""

import copy
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import attrs
import numpy as np
import numpy.typing as npt

from derbid.agents import Aggregator, Outlook, Strategy
from derbid.agents.agent import has_own_equations
from derbid.agents.strategies.policy import Encoding, Observation, Policy
from derbid.grid.validation import InputError, Problem, listing
from derbid.simulations.case import Case
from derbid.simulations.day.strategies import Entries, Strategies, enter_all, learnt, strategies_of
from derbid.simulations.horizon import Days
from derbid.simulations.inputs.load import load_case
from derbid.simulations.simulation import MarketSimulation

try:
    from gymnasium import Env, spaces
    from gymnasium.utils.seeding import np_random
    from pettingzoo import ParallelEnv  # type: ignore[import-untyped]
except ImportError:
    if not TYPE_CHECKING:

        class Env:
            """Stands in for both bases, so that `from derbid.simulations import *` works."""

            def __class_getitem__(cls, _):
                return cls

            def __new__(cls, *_, **__):
                raise ImportError(
                    f"{cls.__name__} needs Gymnasium and PettingZoo. Install them with "
                    "pip install 'derbid[learning]'."
                )

        ParallelEnv = Env

CaseLike: TypeAlias = Case | str | PathLike[str]
Info: TypeAlias = dict[str, Any]
Act: TypeAlias = Callable[[Observation], npt.ArrayLike]

_LARGEST = float(np.finfo(np.float32).max)


class ParallelMarketEnv(ParallelEnv[str, Observation, npt.ArrayLike]):  # type: ignore[misc]
    """A PettingZoo environment, in which a step is a day and an episode is a run of days.

    Args:
        case: A case, or what `load_case` takes.
        aggregators: The names of those that are agents; by default all.
        strategies: What the others play, as in `simulate`; by default what the case says.
        days: A date, "FIRST:LAST", or several of those; by default all of the case's.
        price_scale: The price for each MWh that is observed as 1.
        verify: Whether each day is also verified, as a saved one is.
        options: Those of `MarketSimulation`, but with one worker by default.

    Attributes:
        encodings: By agent, the `terms` that an action's rows set, and the `reward_scale`.
    """

    metadata = {"name": "derbid_market_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(
        self,
        case: CaseLike,
        aggregators: Sequence[str] | None = None,
        *,
        strategies: Strategies = None,
        days: Days = None,
        price_scale: float = 100.0,
        verify: bool = False,
        **options: Any,
    ) -> None:
        case = case if isinstance(case, Case) else load_case(case)
        self.possible_agents = list(case.members if aggregators is None else aggregators)
        self.agents: list[str] = []
        if unknown := [n for n in self.possible_agents or [""] if n not in case.members]:
            fault, fix = f"the case has no {unknown[0]!r}", f"Name one of {listing(case.members)}"
            raise InputError(Problem(field="aggregator", fault=fault, fix=fix))
        own = {name: each.aggregator for name, each in case.members.items()}
        plain = {name: Aggregator(units=own[name].units) for name in self.possible_agents}
        entries = enter_all(case.played_by(own | plain), strategies)  # an agent needs no strategy
        self._entries = {name: each for name, each in entries.items() if name not in plain}
        case = case.played_by(own | strategies_of(self._entries))
        self._market = MarketSimulation(case, days=days, **{"workers": 1} | options)
        self._others: Entries = {}
        self._verify, self._random = verify, np_random()[0]
        self._outlooks: dict[str, Outlook] = {}
        self.encodings: dict[str, Encoding] = {}
        self.observation_spaces: dict[str, Any] = {}
        self.action_spaces: dict[str, spaces.Box] = {}
        with self._market:
            outlooks = self._market.reset()
            for name in self.possible_agents:
                self.encodings[name] = encoding = Encoding.of(
                    outlooks[name], case.days, price_scale
                )
                seen = encoding.observation(outlooks[name])
                self.observation_spaces[name] = spaces.Dict(
                    {key: spaces.Box(-_LARGEST, _LARGEST, x.shape) for key, x in seen.items()}
                )
                self.action_spaces[name] = spaces.Box(-1.0, 1.0, encoding.action_shape)

    def observation_space(self, agent: str) -> "spaces.Space[Observation]":
        """That of an `agent`."""
        return cast(spaces.Space[Observation], self.observation_spaces[agent])

    def action_space(self, agent: str) -> "spaces.Box":
        """That of an `agent`."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[dict[str, Observation], dict[str, Info]]:
        """Begin an episode, in which the others' strategies start afresh.

        Args:
            seed: It decides how an uncertain case's days turn out, in this episode and the next.
            options: Not used.
        """
        self._random = self._random if seed is None else np_random(seed)[0]
        self._outlooks = self._market.reset(int(self._random.integers(2**31)))
        self.agents, self._others = list(self.possible_agents), copy.deepcopy(self._entries)
        return self._observations(), {name: {} for name in self.agents}

    def step(
        self, actions: Mapping[str, npt.ArrayLike]
    ) -> tuple[
        dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]
    ]:
        """Play a day with `actions`, as shares of their ranges. Each info holds a `profit`.

        Raises:
            InputError: No day is open, or an action is missing or not valid. Nothing has changed.
        """
        if not self.agents:
            raise InputError(Problem(field="step", fault="no day is open", fix="Call reset first"))
        if not isinstance(actions, Mapping) or set(actions) != set(self.agents):
            fault, fix = "they are not one for each agent", f"Give those of {listing(self.agents)}"
            raise InputError(Problem(field="actions", fault=fault, fix=fix))
        bids = {
            name: each.bids(self._outlooks[name], actions[name], f"the action of {name}")
            for name, each in self.encodings.items()
        }
        tenders = self._market.bid(strategies_of(self._others))
        step = self._market.step({**bids, **tenders}, verify=self._verify)
        for outcome in step.outcomes.values():
            if outcome.error is not None:  # the fault of the case or of a solver, so no reward
                self.agents = []
                raise outcome.error
        self._others, self._outlooks = learnt(self._others, step.outcomes), step.outlooks
        profits = {name: step.outcomes[name].profit for name in self.agents}
        self.agents = self.agents if step.outlooks else []
        return (
            self._observations(),
            {name: x / self.encodings[name].reward_scale for name, x in profits.items()},
            dict.fromkeys(profits, not step.outlooks),
            dict.fromkeys(profits, False),
            {name: {"profit": x} for name, x in profits.items()},
        )

    def strategy(self, agent: str, policy: Act) -> Strategy:
        """The strategy of an `agent` whose `policy` maps observations to shares of ranges."""
        aggregator, encoding = self._market.case.members[agent].aggregator, self.encodings[agent]
        kind: Any = Policy
        if has_own_equations(aggregator):  # whose rules must hold for the policy too
            both = type("Policy", (Policy, type(aggregator)), {})
            kind = attrs.frozen(kw_only=True, eq=False)(both)
        return cast(Strategy, kind.like(aggregator, encoding=encoding, act=policy))

    def close(self) -> None:
        """End every worker."""
        self._market.close()
        self.agents = []

    def _observations(self) -> dict[str, Observation]:
        """After the last day there is nothing to see."""
        return {
            name: encoding.observation(self._outlooks[name])
            if self._outlooks
            else {k: np.zeros(x.shape, x.dtype) for k, x in self.observation_spaces[name].items()}
            for name, encoding in self.encodings.items()
        }


class MarketEnv(Env[Observation, npt.ArrayLike]):
    """A Gymnasium environment for one aggregator, whose rivals play their strategies.

    Args:
        case: A case, or what `load_case` takes.
        aggregator: The agent's name, in a case with several.
        options: As in `ParallelMarketEnv`.

    Attributes:
        encoding: The `terms` that an action's rows set, and the `reward_scale`.
    """

    def __init__(self, case: CaseLike, aggregator: str | None = None, **options: Any) -> None:
        case = case if isinstance(case, Case) else load_case(case)
        if aggregator is None and len(case.members) > 1:
            fault, fix = "the case has several", f"Name one of {listing(case.members)}"
            raise InputError(Problem(field="aggregator", fault=fault, fix=fix))
        self._name = next(iter(case.members)) if aggregator is None else aggregator
        self._all = ParallelMarketEnv(case, [self._name], **options)
        self.encoding = self._all.encodings[self._name]
        self.observation_space = self._all.observation_spaces[self._name]
        self.action_space = self._all.action_spaces[self._name]

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """As in `ParallelMarketEnv`, with its `seed` and `options`."""
        super().reset(seed=seed)
        return self._all.reset(seed, options)[0][self._name], {}

    def step(self, action: npt.ArrayLike) -> tuple[Observation, float, bool, bool, Info]:
        """Play a day with this `action`, in shares of its ranges. The info holds the `profit`."""
        name = self._name
        seen, rewards, ended, cut_short, infos = self._all.step({name: action})
        return seen[name], rewards[name], ended[name], cut_short[name], infos[name]

    def strategy(self, policy: Act) -> Strategy:
        """The strategy whose `policy` maps observations to actions, which are shares of ranges."""
        return self._all.strategy(self._name, policy)

    def close(self) -> None:
        """End every worker."""
        self._all.close()
