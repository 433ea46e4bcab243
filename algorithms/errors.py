"""What can go wrong while solving."""


class SolverError(RuntimeError):
    """A solver failed, refused a model, or gave an answer that is known to be wrong."""


class UndecidedError(SolverError):
    """One solve failed for numerical reasons. What was found before it still holds."""


class UnsupportedModelError(ValueError):
    """A fragment has a form that no method here can solve."""


class WorkerDiedError(SolverError):
    """The process that ran a task ended before the task did."""

    def __str__(self) -> str:
        return "A worker died, perhaps for want of memory."
