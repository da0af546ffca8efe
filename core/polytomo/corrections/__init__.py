"""Corrections of a scan's data and geometry: each is fitted once per job, and then applied to every read."""

from polytomo.corrections.finding import check_corrections, corrections_memory_mb, find_corrections
from polytomo.corrections.step import Corrections

__all__ = ["Corrections", "check_corrections", "corrections_memory_mb", "find_corrections"]
