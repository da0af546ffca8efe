"""A correction as a step with a fit, stages that apply it and a stored state; and a job's ordered list of steps.

To add a correction, write a subclass of `Step` in a module of the correction's name, set that module's `STEP` to it,
and put the name into `ORDER`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from importlib import import_module
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.geometry import Geometry
from polytomo.monitor import Monitor
from polytomo.scan import Measurement, Scan
from polytomo.scan.reading import RayCorrection

# Steps are fitted in this order, each to the data as those before it leave them, and each stage applies them in it.
ORDER = (
    "beam",
    "pixels",
    "calibrated",
    "flux",
    "axis",
    "rings",
    "hardening",
    "motion",
    "metal",
)
_STATE_VERSION = 2
S = TypeVar("S", bound="Step")


@dataclass(frozen=True)
class Fitting:
    """What a step is fitted to."""

    scan: Scan
    views: np.ndarray  # those that the job uses
    needed: np.ndarray  # those of them that its tasks will read, which are fewer if it asks for some slices only
    needed_rows: range  # the detector's rows that they will read
    found: "Corrections"  # the steps before this one
    calibration: Any  # the job's `Calibration`, or None
    materials: tuple[str, ...]  # those that the job maps
    monitor: Monitor


@dataclass(frozen=True, eq=False, kw_only=True)
class Step(RayCorrection):
    """A fitted correction. Its fields are its stored state: each is an array, or a value that JSON gives back.

    A subclass is a frozen dataclass that defines `fit` and the stages it needs: `mask`, `apply_to_counts` and
    `apply_to_line_integrals` of `RayCorrection`, and `apply_to_geometry`. Its module must load neither torch nor
    numba, since the API checks its settings.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[Strict]] = Strict  # what a job may set

    report: dict[str, Any] = field(default_factory=dict)  # It goes into the result's metrics, unless it is empty.
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def check(cls, scan: Scan, settings: Any) -> None:
        """Raises `InputError` if the settings do not suit the scan. It runs at submission, and reads no rays."""

    @classmethod
    def memory_mb(cls, scan: Scan, settings: Any) -> float:
        """Gives the most memory that the fit takes, if that can be more than a pass over a band of rows."""
        return 0.0

    @classmethod
    def fit(cls, fitting: Fitting, settings: Any) -> Self:
        """Decides the correction, once per job."""
        raise NotImplementedError

    @property
    def ceiling(self) -> float | None:
        """The stored value from which on the reader leaves a ray out as saturated."""
        return None

    def apply_to_geometry(self, geometry: Geometry) -> Geometry:
        """Corrects the geometry of all of the scan's views."""
        return geometry


def step_class(name: str) -> type[Step]:
    if name not in ORDER:
        raise InputError(f"This version of Polytomo has no correction {name!r}: upgrade it.")
    return import_module(f"polytomo.corrections.{name}").STEP


@dataclass(frozen=True, eq=False)
class Corrections:
    """The fitted steps that every task of a job applies in the same way. Made by `find_corrections`."""

    steps: tuple[Step, ...] = ()

    @property
    def report(self) -> dict[str, Any]:
        return {step.name: step.report for step in self.steps if step.report}

    @property
    def warnings(self) -> list[str]:
        return [warning for step in self.steps for warning in step.warnings]

    @property
    def ceiling(self) -> float | None:
        return min((step.ceiling for step in self.steps if step.ceiling is not None), default=None)

    def step(self, kind: type[S]) -> S | None:
        """Gives the step of this class, or None if that correction is off."""
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def without(self, kind: type[Step]) -> "Corrections":
        return Corrections(tuple(step for step in self.steps if not isinstance(step, kind)))

    def geometry(self, scan: Scan) -> Geometry:
        """Gives all of the scan's views, corrected, in the frame in which the object stands still."""
        geometry = scan.geometry
        for step in self.steps:
            geometry = step.apply_to_geometry(geometry)
        return geometry

    def read(
        self, scan: Scan, views: ArrayLike, first_row: ArrayLike = 0, rows: int | None = None, keep_counts: bool = False
    ) -> Measurement:
        """Reads as `Scan.read` does, with all steps applied. A ray's value does not depend on what is read with it."""
        return scan.read(views, first_row, rows, self.ceiling, corrections=self.steps, keep_counts=keep_counts)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Gives the steps' fields for storage: the plain values, and the arrays."""
        plain: dict[str, dict[str, Any]] = {step.name: {} for step in self.steps}
        arrays = {}
        for step in self.steps:
            for key in (entry.name for entry in fields(step)):
                if isinstance(value := getattr(step, key), np.ndarray):
                    arrays[f"{step.name}/{key}"] = value
                else:
                    plain[step.name][key] = value
        return {"version": _STATE_VERSION, "steps": list(plain.items())}, arrays

    @classmethod
    def from_state(cls, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        if plain["version"] > _STATE_VERSION:
            raise InputError("The job was prepared by a later version of Polytomo: upgrade this worker.")
        if plain["version"] < _STATE_VERSION:
            raise InputError("The job was prepared by an earlier version of Polytomo: submit it again.")
        steps = []
        for name, values in plain["steps"]:
            own = {key.partition("/")[2]: array for key, array in arrays.items() if key.partition("/")[0] == name}
            steps.append(step_class(name)(**(values | own)))
        return cls(tuple(steps))
