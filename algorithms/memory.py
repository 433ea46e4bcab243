"""What searches for one leader share, so that a change to a few followers costs little."""

import attrs

from derbid.algorithms.followers.replies import Reply
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.program import Floats, Program
from derbid.algorithms.staged.tightening import StageWork


@attrs.define(eq=False)
class Memory:
    """Followers are told apart by identity: one that has changed is another object.

    Attributes:
        replies: By follower and inputs.
        prices: Of the stages' links. Any prices give a bound, and the same ones let work stand.
        stages: By a stage's followers: the program that it began with, and the work done on it.
    """

    replies: dict[tuple[Follower, bytes], Reply | None] = attrs.Factory(dict)
    prices: list[Floats] = attrs.Factory(list)
    stages: dict[tuple[Follower, ...], tuple[Program, StageWork]] = attrs.Factory(dict)
