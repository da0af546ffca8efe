"""A correction as a step that finds its fault, fits it and applies it; and a job's ordered list of steps.

To add a correction, write a subclass of `Step` in a module of the correction's name, set that module's `STEP` to it,
and put the name into `ORDER`.
"""

from dataclasses import dataclass, field, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from polytomo.checkpoints import pack, prefixed, under, unpack
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.geometry import Geometry
from polytomo.methods.parameters import Needs
from polytomo.monitor import Monitor, State
from polytomo.scan import Block, Measurement, Scan
from polytomo.scan.reading import RayCorrection, to_measurement

if TYPE_CHECKING:
    from polytomo.corrections.fitting import Fitting
    from polytomo.corrections.metal_trace import RemovedMetal
    from polytomo.solvers.problem import Problem

# Steps are fitted in this order, each to the data as those before it leave them, and each stage applies them in it.
ORDER = (
    "saturation",
    "counters",
    "calibrated",
    "beam",
    "drift",
    "scatter",
    "flux",
    "axis",
    "pixels",
    "rings",
    "metal",
    "motion",
    "hardening",
)
Evidence = Literal["sample", "survey", "image"]
S = TypeVar("S", bound="Step")


@dataclass(frozen=True, eq=False, kw_only=True)
class Step(RayCorrection):
    """A fitted correction. Its fields are its stored state: each is an array, or a value that JSON gives back.

    A subclass is a frozen dataclass that defines `fit` and the stages that it needs. Its module must load neither torch
    nor numba, since the API checks its settings.
    """

    name: ClassVar[str]
    evidence: ClassVar[Evidence]  # what it is fitted to
    option: ClassVar[str | None] = None  # the name by which a job turns it on or off. Without one, it is always on.
    Settings: ClassVar[type[Strict]] = Strict  # what a job may set
    needs: ClassVar[Needs | None] = None  # of `apply_to_problem`

    report: dict[str, Any] = field(default_factory=dict)  # It goes into the result's metrics, unless it is empty.
    fault: str = ""  # a sentence that says what it found, or nothing if it found the scan sound

    @classmethod
    def check(cls, scan: Scan, settings: Any) -> None:
        """Raise `InputError` if the settings do not suit the scan. It runs at submission, and reads no rays."""

    @classmethod
    def fit(cls, fitting: "Fitting", settings: Any, forced: bool) -> Self | None:
        """Test for the fault and fit it. Return None if the data call for no correction, and the job did not force it.

        What it cannot mend goes into `fitting.findings`.
        """
        raise NotImplementedError

    def finding(self, applied: bool) -> Finding:
        """Return the fault as a finding."""
        if applied:
            return Finding(self.name, "corrected", f"{self.fault} That was corrected.")
        return Finding.warning(self.name, f"{self.fault} The job left out the correction `{self.option}` for that.")

    @property
    def ceiling(self) -> float | None:
        """The stored value from which on the reader leaves a ray out as saturated."""
        return None

    def apply_to_views(self, views: np.ndarray) -> np.ndarray:
        """Return those of these views that hold anything."""
        return views

    def apply_to_geometry(self, geometry: Geometry) -> Geometry:
        """Correct the geometry of all of the scan's views."""
        return geometry

    def apply_to_problem(self, problem: "Problem", monitor: Monitor) -> "RemovedMetal":
        """Take out of a task's problem what its method cannot reconstruct. It runs only for a step with `needs`."""
        raise NotImplementedError

    def state(self) -> dict[str, np.ndarray]:
        """Return the step's fields as arrays."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        arrays = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
        return pack({key: value for key, value in values.items() if key not in arrays}, arrays)


def step_class(name: str) -> type[Step]:
    """Return the class of the step of this name."""
    return import_module(f"polytomo.corrections.{name}").STEP


@dataclass(frozen=True, eq=False)
class Corrections:
    """The fitted steps that every task of a job applies in the same way."""

    steps: tuple[Step, ...] = ()

    @property
    def report(self) -> dict[str, Any]:
        return {step.name: step.report for step in self.steps if step.report}

    @property
    def ceiling(self) -> float | None:
        return min((step.ceiling for step in self.steps if step.ceiling is not None), default=None)

    @property
    def in_task(self) -> Step | None:
        """The step that works on each task's problem, if there is one."""
        return next((step for step in self.steps if step.needs), None)

    def step(self, kind: type[S]) -> S | None:
        """Return the step of this class, or None if it is not applied."""
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def views(self, views: np.ndarray) -> np.ndarray:
        """Return those of these views that can be reconstructed from."""
        for step in self.steps:
            views = step.apply_to_views(views)
        return views

    def geometry(self, scan: Scan) -> Geometry:
        """Return all of the scan's views, corrected, in the frame in which the object stands still."""
        geometry = scan.geometry
        for step in self.steps:
            geometry = step.apply_to_geometry(geometry)
        return geometry

    def read(
        self, scan: Scan, views: ArrayLike, first_row: ArrayLike = 0, rows: int | None = None, keep_counts: bool = False
    ) -> Measurement:
        """Read as `Scan.read` does, with all steps applied. A ray's value does not depend on what is read with it."""
        return scan.read(views, first_row, rows, self.ceiling, corrections=self.steps, keep_counts=keep_counts)

    def convert(self, scan: Scan, stored: np.ndarray, block: Block, keep_counts: bool = False) -> Measurement:
        """Turn stored values that were read already into what `read` would give, in place."""
        return to_measurement(stored, block, scan.flat_field, self.steps, self.ceiling, keep_counts)

    def state(self) -> dict[str, np.ndarray]:
        """Return the steps as arrays."""
        arrays = pack([step.name for step in self.steps])
        for step in self.steps:
            arrays |= prefixed(f"{step.name}/", step.state())
        return arrays

    @classmethod
    def from_state(cls, state: State) -> Self:
        steps = []
        for name in unpack(state)[0]:
            plain, arrays = unpack(under(f"{name}/", state))
            steps.append(step_class(name)(**(plain | arrays)))
        return cls(tuple(steps))
