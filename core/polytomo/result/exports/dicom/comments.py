"""The comment of every image in a series: what its values are, and what its job found."""

from polytomo.result.exports.dicom.elements import text
from polytomo.result.exports.dicom.scales import ATTENUATION, HOUNSFIELD, Scale
from polytomo.result.hounsfield import hounsfield_doubts
from polytomo.result.reader import Result

_MOST_BYTES = 10_000  # DICOM's long text holds 10,240
_NOTICE = "Research software, not a medical device."


def image_comments(findings: list[str], scale: Scale) -> str:
    """Return the comment. Where the findings are too long for it, each is cut, so that none is left out."""
    opening = _NOTICE
    if scale is not HOUNSFIELD:
        quantity = "linear attenuation " if scale is ATTENUATION else ""
        opening += f" The values are {quantity}in {scale.unit}, not HU, even where a viewer labels them HU."
    whole = " ".join([opening, *findings])
    if len(whole.encode(errors="replace")) > _MOST_BYTES:
        share = (_MOST_BYTES - len(opening)) // len(findings) - 1
        whole = " ".join([opening, *(text(finding, share) for finding in findings)])
    return text(whole, _MOST_BYTES)


def findings_of(result: Result, image: Result) -> list[str]:
    """Return the warnings, and then what was corrected. Only the job's typed findings have codes."""
    typed = result.metrics.get("findings", [])
    coded = {finding["message"] for finding in typed}
    doubts = [] if image.energies.effective_kev else hounsfield_doubts(image)  # one energy has no spectrum to doubt
    plain = [*result.metrics.get("warnings", []), *doubts, *image.attributes.get("warnings", [])]
    warnings = [f"Warning: {message}" for message in dict.fromkeys(plain) if message not in coded]

    def of_outcome(outcome: str) -> list[str]:
        chosen = (finding for finding in typed if finding["outcome"] == outcome)
        return [f"{outcome.capitalize()} ({finding['code']}): {finding['message']}" for finding in chosen]

    return [*of_outcome("warning"), *warnings, *of_outcome("corrected")]
