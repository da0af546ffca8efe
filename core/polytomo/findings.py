"""What a job found out about its scan: a fault that it corrected, a warning, or a reason to refuse."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from polytomo.errors import InputError

Outcome = Literal["corrected", "warning", "refused"]
RefusalCode = Literal[
    "signal", "saturation", "clipping", "dark", "flat", "orientation", "rotation", "bin_order", "uncalibrated"
]
UNCALIBRATED: RefusalCode = "uncalibrated"


class Finding(NamedTuple):
    """The message names the cause and, unless the fault was corrected, the remedy."""

    code: str
    outcome: Outcome
    message: str

    @classmethod
    def warning(cls, code: str, message: str) -> "Finding":
        """Return a warning of something that the data cannot hold, or that the user chose."""
        return cls(code, "warning", message)

    @classmethod
    def refusal(cls, code: RefusalCode, message: str) -> "Finding":
        """Return a fault that has no right answer. It stops a job that does not accept its code."""
        return cls(code, "refused", message)

    def settled(self, accepted: Iterable[str]) -> "Finding":
        """Return the finding as a result holds it. Raise `Refusal` if it is a refusal that was not accepted."""
        if self.outcome != "refused":
            return self
        if self.code not in accepted:
            raise Refusal(self.refusal_message)
        return self._replace(outcome="warning")

    @property
    def refusal_message(self) -> str:
        return f"{self.message} To go on regardless, with values that may be wrong, pass --accept {self.code}."


class Refusal(InputError):
    """The scan's data have no right reconstruction."""


def warnings_of(code: str, messages: Iterable[str]) -> list[Finding]:
    """Return these messages as warnings with one code."""
    return [Finding.warning(code, message) for message in messages]


def as_metrics(findings: Iterable[Finding]) -> dict[str, list[Any]]:
    """Return `findings` and `warnings`, as a result's metrics hold them."""
    distinct = list(dict.fromkeys(findings))
    return {
        "findings": [finding._asdict() for finding in distinct],
        "warnings": [finding.message for finding in distinct if finding.outcome == "warning"],
    }
