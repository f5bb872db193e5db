"""The front door for a pandas table, and its file."""

from botorch_gpplus.emulator.emulator import Emulator

__all__ = ["Emulator"]
