"""The types of what a method is given and what it returns."""

from collections.abc import Mapping

import numpy as np

from polytomo.methods.solution import Image, Solution
from polytomo.solvers.problem import Problem

__all__ = ["Image", "Problem", "Shared", "Solution"]

Shared = Mapping[str, np.ndarray]  # what a method's `prepare` found for all tasks
