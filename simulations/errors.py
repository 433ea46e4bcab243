"""The ways in which a run can end without a result."""


class VerificationError(RuntimeError):
    """A result failed its verification, so it is not reported."""


class InsecureError(RuntimeError):
    """No schedule keeps the feeder within its limits."""


class StoppedError(RuntimeError):
    """The time limit or Ctrl-C came before there was any result."""
