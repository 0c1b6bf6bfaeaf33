"""The command line. It calls only the public API, and imports nothing heavy until a command runs."""

from ._main import main

__all__ = ["main"]
