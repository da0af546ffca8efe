"""The QA report and the tolerances, as the JSON that is written and later read as a baseline."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, ValidationError, computed_field

from polytomo.errors import InputError, describe
from polytomo.fields import Strict, Text

VERSION = 1
WATER = "water"  # the name of the check that only a result with an HU scale has
_LARGEST = 1e30  # beyond any figure, and small enough to be squared
STANDARD_ERRORS = 3.0  # by which a value must pass its limit to fail, so that noise alone fails no phantom

Limit = Annotated[float, Field(gt=0)]
Cause = Literal[
    "threshold_drift", "not_calibrated", "water_offset", "non_uniform", "ring", "wrong_vial", "concentrations",
    "noise", "resolution",
]  # fmt: skip


def rounded(value: float | None) -> str:
    """Three significant digits, or all that stand before the point."""
    if value is None:
        return "-"
    return f"{value:.0f}" if abs(value) >= 100 else f"{round(value, 4) + 0.0:.3g}"


class Tolerances(Strict):
    """Shares are fractions of 1. Where a limit has an amount and a share, the larger counts."""

    water_hu: Limit = 10
    uniformity_hu: Limit = 10
    bin_uniformity_hu: Limit = 20
    ring_hu: Limit = 20
    vial_hu: Limit = 15
    vial_share: Limit = 0.05
    mg_ml: dict[Text, Limit] = Field(default_factory=dict)
    concentration_share: Limit = 0.1
    slope: Limit = 0.1
    noise_hu: Limit | None = None
    f50_per_mm: Limit | None = None
    water_change_hu: Limit = 5
    noise_change: Limit = 0.15
    resolution_change: Limit = 0.15

    @classmethod
    def parse(cls, given: Any) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(f"The tolerances are not valid: {describe(error)}.") from None


class Check(BaseModel):
    """A value that should lie between `low` and `high`, either of which may be absent."""

    name: str
    subject: str  # a channel, a vial or a material
    channel: str | None = None  # of a vial's HU
    value: float
    unit: str
    low: float | None = None
    high: float | None = None
    standard_error: float = 0.0

    @classmethod
    def around(cls, name: str, subject: str, value: float, unit: str, aim: float, limit: float, error: float) -> Self:
        return cls(
            name=name, subject=subject, value=value, unit=unit, low=aim - limit, high=aim + limit, standard_error=error
        )

    @property
    def allowed(self) -> str:
        if self.low is None or self.high is None:
            return f"at most {rounded(self.high)}" if self.low is None else f"at least {rounded(self.low)}"
        return f"{rounded(self.low)} to {rounded(self.high)}"

    @property
    def aim(self) -> float:
        """The middle between the limits, or the one limit."""
        ends = [end for end in (self.low, self.high) if end is not None]
        return sum(ends) / len(ends)

    @property
    def tolerances_off(self) -> float:
        """How far the value lies from its aim beyond what noise explains, in tolerances. It needs both limits."""
        assert self.high is not None
        return (abs(self.value - self.aim) - STANDARD_ERRORS * self.standard_error) / (self.high - self.aim)

    @property
    def vague(self) -> bool:
        """Whether the allowance for noise is wider than the tolerance itself."""
        if self.low is None or self.high is None:
            return False
        return STANDARD_ERRORS * self.standard_error > (self.high - self.low) / 2

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        allowance = STANDARD_ERRORS * self.standard_error
        too_low = self.low is not None and self.value < self.low - allowance
        return not (too_low or (self.high is not None and self.value > self.high + allowance))


class Finding(BaseModel):
    cause: Cause
    message: str


class JobFinding(BaseModel):
    """What the result's job corrected or warned of."""

    code: str
    outcome: str
    message: str


class Source(BaseModel):
    """The result that was assessed. `id` is a digest of its attributes."""

    id: str
    label: str | None
    created: str | None
    method: str | None
    params: dict[str, Any]
    voxel_mm: tuple[float, float, float]
    calibrated: bool


class Phantom(BaseModel):
    center_mm: tuple[float, float]  # y, x
    diameter_mm: float
    slices: tuple[int, int]  # the first, and one past the last


class Water(BaseModel):
    """Lists hold a value per channel. `uniformity_hu` is the worst of four outer regions less the centre."""

    measured_in: Literal["body", "vial"]
    hu: list[float]
    standard_error: list[float]
    body_hu: list[float]
    uniformity_hu: list[float]
    uniformity_error: list[float]


class Noise(BaseModel):
    """`power` is the NPS in HU² mm², per channel and frequency. `relative_error` is that of `hu`, at worst.

    `scan_hu` is the noise that the scan's counts give the mean of a small ROI in one slice, whatever the method.
    """

    hu: list[float]
    relative_error: float
    scan_hu: list[float] | None
    frequency_per_mm: list[float]
    power: list[list[float]]
    mean_frequency_per_mm: float | None


class Rings(BaseModel):
    """The ring that is worst for its tolerance, and the radial profile that it stands in."""

    hu: float
    standard_error: float
    limit_hu: float
    radius_mm: float
    channel: str
    slice: int | None  # none for the mean of all slices
    profile_radius_mm: list[float]
    profile_hu: list[float]
    profile_limit_hu: list[float]


class Resolution(BaseModel):
    """The TTF of one edge in the last channel. `d_prime` is for a disc of that edge's sharpness."""

    edge: str
    contrast_hu: float
    cnr: float | None
    f50_per_mm: float | None
    f10_per_mm: float | None
    d_prime: float | None
    frequency_per_mm: list[float]
    ttf: list[float]


class Concentration(BaseModel):
    mg_ml: float
    standard_error: float


class Vial(BaseModel):
    """`stated` is the contents in mg/mL, where they are known. `radius_mm` is that of the ROI."""

    center_mm: tuple[float, float]
    radius_mm: float
    hu: list[float]
    standard_error: list[float]
    stated: dict[str, float] | None = None
    expected_hu: list[float] | None = None
    materials: dict[str, Concentration] = {}


class Linearity(BaseModel):
    """The line through a material's measured concentrations against the stated ones, without wrong vials."""

    slope: float
    slope_error: float
    intercept_mg_ml: float
    r_squared: float | None
    vials: list[str]


class Report(BaseModel):
    polytomo_qa: int = VERSION
    passed: bool
    findings: list[Finding]
    warnings: list[str]
    result: Source
    baseline: Source | None
    tolerances: Tolerances
    channels: list[str]
    phantom: Phantom
    water: Water
    noise: Noise | None
    rings: Rings | None
    resolution: list[Resolution]
    vials: dict[str, Vial]
    linearity: dict[str, Linearity]
    checks: list[Check]
    job_findings: list[JobFinding] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def hounsfield(self) -> bool:
        """Whether the result has an HU scale. If not, the report's HU are relative to the phantom's filling."""
        return any(check.name == WATER for check in self.checks)

    @property
    def corrected(self) -> list[str]:
        """The faults that the job found and mended, and that the phantom therefore does not show."""
        return [finding.message for finding in self.job_findings if finding.outcome == "corrected"]

    @classmethod
    def parse(cls, given: Any) -> Self:
        version = given.get("polytomo_qa") if isinstance(given, dict) else None
        if not isinstance(version, int):
            raise InputError("The baseline is not the JSON of a report that `polytomo qa` wrote.")
        if version > VERSION:
            raise InputError(f"The baseline is in version {version} of the report's format: upgrade Polytomo.")
        try:
            report = cls.model_validate(given)
        except ValidationError as error:
            raise InputError(f"The baseline is damaged: {describe(error)[:300]}.") from None
        if fault := next(_faults(report), None):
            raise InputError(f"The baseline is damaged: {fault}.")
        return report


def _faults(report: Report) -> Iterator[str]:
    """Yield what cannot stand in a report that QA wrote, though each value has the right type."""
    for place, value in _numbers(report.model_dump()):
        if not abs(value) < _LARGEST:
            yield f"{place} is {value}"
    if not report.checks:
        yield "it holds no checks"
    noise = report.noise
    per_channel: dict[str, Any] = {f"water.{key}": value for key, value in report.water if key != "measured_in"}
    positive = {"phantom.diameter_mm": report.phantom.diameter_mm, "result.voxel_mm": min(report.result.voxel_mm)}
    curves = [(edge.frequency_per_mm, edge.ttf) for edge in report.resolution]
    for name, vial in report.vials.items():
        per_channel |= {f"vials.{name}.{key}": getattr(vial, key) for key in ("hu", "standard_error", "expected_hu")}
        positive[f"vials.{name}.radius_mm"] = vial.radius_mm
    if noise:
        per_channel |= {"noise.hu": noise.hu, "noise.scan_hu": noise.scan_hu, "noise.power": noise.power}
        curves += [(noise.frequency_per_mm, power) for power in noise.power]
    for place, values in per_channel.items():
        if values is not None and not 0 < len(values) == len(report.channels):
            yield f"{place} has {len(values)} values for {len(report.channels)} channels"
    yield from (f"{place} is not positive" for place, value in positive.items() if value <= 0)
    if any(len(frequencies) != len(values) for frequencies, values in curves):
        yield "a curve of the noise or the resolution has not one value per frequency"


def _numbers(document: Any, place: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(document, float):
        yield place, document
    elif isinstance(document, dict | list | tuple):
        for key, value in document.items() if isinstance(document, dict) else enumerate(document):
            yield from _numbers(value, f"{place}.{key}".lstrip("."))
