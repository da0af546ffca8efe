"""Corrections of a scan's data and geometry. Each finds its own fault, is fitted once, and applies to every read."""

from polytomo.corrections.choice import Choice
from polytomo.corrections.step import Corrections

__all__ = ["Choice", "Corrections"]
