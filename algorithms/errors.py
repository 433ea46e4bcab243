"""What can go wrong while solving."""


class SolverError(RuntimeError):
    """A solver failed, refused a model, or gave an answer that is known to be wrong."""


class UnsupportedModelError(ValueError):
    """A fragment has a form that no method here can solve."""
