"""Which corrections a job forces, which it leaves out, and which it leaves to their own tests."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import ValidationError

from polytomo.corrections.step import ORDER, Step, step_class
from polytomo.errors import InputError, describe
from polytomo.fields import Strict
from polytomo.options import Correction, is_automatic
from polytomo.scan import Scan


@dataclass(frozen=True)
class Choice:
    """A job's option `corrections`, checked against its scan."""

    automatic: bool
    settings: dict[str, Strict]  # of the corrections that are forced
    left_out: frozenset[str]

    @classmethod
    def of(cls, scan: Scan, requested: Sequence[Correction] | None, calibrated: bool = False) -> "Choice":
        """Raise `InputError` if the requested corrections do not suit the scan."""
        settings: dict[str, Strict] = {}
        for entry in (entry for entry in requested or () if entry.sign != "-"):
            kind = step_class(entry.name)
            try:
                settings[entry.name] = kind.Settings.model_validate(entry.settings)
            except ValidationError as error:
                raise InputError(f"corrections: {entry.name}: {describe(error)}") from None
            kind.check(scan, settings[entry.name])
        if calibrated and "hardening" in settings:
            raise InputError("corrections: the calibration corrects beam hardening, so leave `hardening` out")
        left_out = frozenset(entry.name for entry in requested or () if entry.sign == "-")
        return cls(is_automatic(requested), settings, left_out)

    def forces(self, kind: type[Step]) -> bool:
        """Tell whether the step is applied even if its test finds no fault."""
        return kind.option in self.settings

    def allows(self, kind: type[Step]) -> bool:
        """Tell whether the step is applied if its test finds its fault."""
        return kind.option is None or self.forces(kind) or (self.automatic and kind.option not in self.left_out)

    def settings_of(self, kind: type[Step]) -> Strict:
        return self.settings.get(kind.option or "") or kind.Settings()

    @property
    def forced(self) -> list[type[Step]]:
        """The steps that are known to apply before any ray is read."""
        return [kind for kind in map(step_class, ORDER) if self.forces(kind)]
