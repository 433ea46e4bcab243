from .commands import app
from .startup import main

__all__ = ["app", "main"]
