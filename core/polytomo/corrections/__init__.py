"""Corrections of a scan's data and geometry: each is decided once a job, and then applied to every read."""

from polytomo.corrections.applying import Corrections
from polytomo.corrections.finding import find_corrections
from polytomo.corrections.settings import check_corrections

__all__ = ["Corrections", "check_corrections", "find_corrections"]
