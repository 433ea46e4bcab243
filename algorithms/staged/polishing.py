"""A better answer near a known one, found with the followers' true costs in place of floors."""

from derbid.algorithms.followers.faces import optimal_face
from derbid.algorithms.ledger import Answer
from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.search import Search
from derbid.algorithms.solvers.complementarity import with_choices_fixed
from derbid.algorithms.solvers.solver import FINE_TOLERANCE, Effort

# A follower may answer the first step with another setting, which the second then makes use of.
_STEPS = 2


def polish(search: Search, answer: Answer) -> None:
    """Keep the leader's choices and what decides each reply, and move all else as one LP."""
    master, workers = search.master, search.workers
    for _ in range(_STEPS):
        replies = (reply.values for reply in answer.replies)
        faces = workers.map(optimal_face, zip(master.followers, replies, strict=True))
        assembly = Assembly.starting_from(with_choices_fixed(master.leader, answer.values))
        places = [
            assembly.include(face, follower.links)
            for face, follower in zip(faces, master.followers, strict=True)
        ]
        for face, columns in zip(faces, places, strict=True):
            assembly.add_cost(columns, face.cost)
        effort = Effort(seconds=workers.clock.remaining)
        if not (moved := workers.solver.solve(assembly.program(), effort, FINE_TOLERANCE)).found:
            return
        point = master.point(moved.values, [moved.values[columns] for columns in places])
        if (found := search.offer(point, search.replies_to(point))) is None:
            return
        answer = found
