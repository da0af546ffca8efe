"""Holds the measured figures against the tolerances and against a baseline."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from polytomo.physics import mass_attenuation
from polytomo.qa.image_quality import METAL_HU
from polytomo.qa.report import WATER, Check, Linearity, Noise, Report, Resolution, Rings, Tolerances, Vial, Water
from polytomo.qa.vials import is_judged

SCALE = "HU scale"
WATER_CHANGE, UNIFORMITY, RINGS = "water against baseline", "uniformity", "rings"
VIAL, VIAL_CHANGE, SLOPE = "vial", "vial against baseline", "slope"
NOISE, NOISE_CHANGE, TEXTURE_CHANGE = "noise", "noise against baseline", "noise texture against baseline"
SCAN_NOISE_CHANGE = "scan's noise against baseline"
RESOLUTION, RESOLUTION_CHANGE = "resolution", "resolution against baseline"

# A contrast agent attenuates over ten times as much as water does per gram at 60 keV, and is measured far more finely.
_AGENT_MG_ML, _OTHER_MG_ML, _AGENT_OVER_WATER, _AT_KEV = 1.0, 30.0, 10, 60.0
_BIN_LENIENCY = 2  # a calibration is less exact in one bin than in their sum, above all beside a K edge
_LEAST_NOISE_CHANGE_HU = 1.0  # a denoised image's noise varies by this much from scan to scan
_TEXTURE_ERROR = 3  # the NPS's mean frequency scatters about this many times as much as the deviation does
_F50_ERROR = 1.0  # times 1 / CNR: about the relative standard error of f50


def scale_checks(energies_known: bool, absolute: bool) -> Iterator[Check]:
    """A result that states its energies and yet has no HU scale is from a detector that needs a calibration."""
    if energies_known and not absolute:
        yield Check(name=SCALE, subject="all bins", value=0, unit="", low=1)


def water_checks(water: Water, channels: Sequence[str], limits: Tolerances, absolute: bool) -> Iterator[Check]:
    """Without `absolute` HU, only uniformity is checked."""
    for channel, hu, error in zip(channels, water.hu, water.standard_error, strict=True):
        if absolute:
            yield Check.around(WATER, channel, hu, "HU", 0, limits.water_hu, error)
    for channel, hu, error in zip(channels, water.uniformity_hu, water.uniformity_error, strict=True):
        limit = limits.uniformity_hu if channel == channels[-1] else limits.bin_uniformity_hu
        yield Check.around(UNIFORMITY, channel, hu, "HU", 0, limit, error)


def ring_checks(rings: Rings | None) -> Iterator[Check]:
    if rings:
        yield Check.around(RINGS, rings.channel, rings.hu, "HU", 0, rings.limit_hu, rings.standard_error)


def quality_checks(noise: Noise | None, edge: Resolution, channel: str, limits: Tolerances) -> Iterator[Check]:
    """Noise and resolution depend on the dose and the method, so they have limits only where the user sets them."""
    if noise and limits.noise_hu:
        error = noise.hu[-1] * noise.relative_error
        yield Check(
            name=NOISE, subject=channel, value=noise.hu[-1], unit="HU", high=limits.noise_hu, standard_error=error
        )
    if edge.f50_per_mm and limits.f50_per_mm:
        f50, error = edge.f50_per_mm, _f50_error(edge)
        yield Check(
            name=RESOLUTION, subject=edge.edge, value=f50, unit="/mm", low=limits.f50_per_mm, standard_error=error
        )


def vial_checks(name: str, vial: Vial, channels: Sequence[str], limits: Tolerances) -> Iterator[Check]:
    """The HU of the last channel show a wrong strength best, and those of single bins show a wrong agent."""
    if not is_judged(vial) or vial.expected_hu is None or vial.stated is None:
        return
    yield _hu_check(VIAL, name, channels, (vial.hu, vial.expected_hu, vial.standard_error), limits)
    for material, found in vial.materials.items():
        if material != "water":
            stated = vial.stated.get(material, 0.0)
            limit = max(limits.mg_ml.get(material) or _usual_limit(material), limits.concentration_share * stated)
            yield Check.around(f"{material} in vial", name, found.mg_ml, "mg/mL", stated, limit, found.standard_error)


def linearity(vials: Mapping[str, Vial], left_out: Collection[str]) -> dict[str, Linearity]:
    """A weighted straight line for each material that the vials hold in two or more amounts, counting none."""
    judged = {name: vial for name, vial in vials.items() if is_judged(vial) and name not in left_out}
    lines = {}
    for material in dict.fromkeys(one for vial in judged.values() for one in vial.materials if one != "water"):
        names = [name for name, vial in judged.items() if material in vial.materials]
        stated = np.array([(judged[name].stated or {}).get(material, 0.0) for name in names])
        found, errors = np.transpose([list(judged[name].materials[material].model_dump().values()) for name in names])
        if np.ptp(stated) > 0:
            weights = 1 / np.maximum(errors, max(errors.max() / 3, 1e-9))  # no vial decides the line alone
            inverse = np.linalg.pinv(np.stack([stated, np.ones(len(names))], axis=1) * weights[:, None]) * weights
            slope, intercept = inverse @ found
            lines[material] = Linearity(
                slope=slope,
                slope_error=float(np.linalg.norm(inverse[0] * errors)),
                intercept_mg_ml=intercept,
                r_squared=np.corrcoef(stated, found)[0, 1] ** 2 if len(names) > 2 and np.ptp(found) > 0 else None,
                vials=names,
            )
    return lines


def slope_checks(lines: Mapping[str, Linearity], limits: Tolerances) -> Iterator[Check]:
    for material, line in lines.items():
        yield Check.around(SLOPE, material, line.slope, "", 1, limits.slope, line.slope_error)


def water_changes(water: Water, baseline: Report, limits: Tolerances) -> Iterator[Check]:
    errors = np.hypot(water.standard_error, baseline.water.standard_error)
    for channel, now, then, error in zip(baseline.channels, water.hu, baseline.water.hu, errors, strict=True):
        yield Check.around(WATER_CHANGE, channel, now, "HU", then, limits.water_change_hu, error)


def vial_changes(name: str, vial: Vial, baseline: Report, limits: Tolerances) -> Iterator[Check]:
    """Compares a vial with the baseline's of that name, if both reports state the same contents."""
    earlier = baseline.vials.get(name)
    if earlier and earlier.hu[-1] < METAL_HU and earlier.stated == vial.stated:
        errors = np.hypot(vial.standard_error, earlier.standard_error).tolist()
        yield _hu_check(VIAL_CHANGE, name, baseline.channels, (vial.hu, earlier.hu, errors), limits)


def quality_changes(noise: Noise | None, edge: Resolution, baseline: Report, limits: Tolerances) -> Iterator[Check]:
    if noise and baseline.noise:
        yield from _noise_changes(noise, baseline.noise, baseline.channels, limits.noise_change)
    same_kind = [one for one in baseline.resolution[:1] if math.isclose(one.contrast_hu, edge.contrast_hu, rel_tol=0.3)]
    if edge.f50_per_mm and same_kind and (f50 := same_kind[0].f50_per_mm):
        error = math.hypot(_f50_error(edge), _f50_error(same_kind[0]))
        yield Check.around(
            RESOLUTION_CHANGE, edge.edge, edge.f50_per_mm, "/mm", f50, limits.resolution_change * f50, error
        )


def _noise_changes(noise: Noise, earlier: Noise, channels: Sequence[str], share: float) -> Iterator[Check]:
    """Each bin is compared by the scan's own noise, since what a denoiser leaves hardly follows the dose."""
    if noise.scan_hu and earlier.scan_hu:
        for channel, now, then in zip(channels, noise.scan_hu, earlier.scan_hu, strict=True):
            yield Check.around(SCAN_NOISE_CHANGE, channel, now, "HU", then, share * then, 0)
    relative, then = math.hypot(noise.relative_error, earlier.relative_error), earlier.hu[-1]
    limit = max(share * then, _LEAST_NOISE_CHANGE_HU * (noise.scan_hu is not None))
    yield Check.around(NOISE_CHANGE, channels[-1], noise.hu[-1], "HU", then, limit, relative * then)
    texture, before = noise.mean_frequency_per_mm, earlier.mean_frequency_per_mm
    if texture and before and noise.frequency_per_mm == earlier.frequency_per_mm:
        error = _TEXTURE_ERROR * relative * max(texture, before)
        yield Check.around(TEXTURE_CHANGE, channels[-1], texture, "/mm", before, share * before, error)


def _hu_check(
    kind: str, name: str, channels: Sequence[str], figures: Sequence[list[float]], limits: Tolerances
) -> Check:
    """The last channel's check, or the worst bin's if only bins fail. `figures` are the HU, the aims and the errors."""
    checks = []
    for channel, hu, aim, error in zip(channels, *figures, strict=True):
        limit = max(limits.vial_hu, limits.vial_share * abs(aim)) * (1 if channel == channels[-1] else _BIN_LENIENCY)
        checks.append(Check.around(kind, name, hu, "HU", aim, limit, error).model_copy(update={"channel": channel}))
    worst = max(checks, key=lambda check: check.tolerances_off)
    return worst if checks[-1].passed and not worst.passed else checks[-1]


def _usual_limit(material: str) -> float:
    strength = mass_attenuation(material, _AT_KEV) / mass_attenuation("water", _AT_KEV)
    return _AGENT_MG_ML if strength > _AGENT_OVER_WATER else _OTHER_MG_ML


def _f50_error(edge: Resolution) -> float:
    return _F50_ERROR * (edge.f50_per_mm or 0) / edge.cnr if edge.cnr else 0.0
