"""Published data that may not be copied into the project, for the tests that check against it."""

import os
from pathlib import Path

import pytest

VARIABLE = "DERBID_PUBLISHED_DATA"
PUBLISHED = Path(os.environ.get(VARIABLE, ""))

needs_published_data = pytest.mark.skipif(
    not os.environ.get(VARIABLE), reason=f"set {VARIABLE} to the folder of published data"
)


def published_files(pattern):
    """The files that match. Without any, the pattern itself, so that its test skips or fails."""
    found = sorted(PUBLISHED.glob(pattern)) if os.environ.get(VARIABLE) else []
    return found or [PUBLISHED / pattern]
