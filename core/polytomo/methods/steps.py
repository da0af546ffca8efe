"""Checkpoints and progress for a method's work, which the algorithms themselves know nothing of."""

from polytomo.checkpoints import Steps, Work

__all__ = ["Steps", "Work"]
