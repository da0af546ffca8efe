"""A comma in a list of energies separates them, unless it may as well be a decimal comma."""

import pytest

from polytomo import InputError
from polytomo.options import JobOptions


def energies(text):
    return JobOptions.parse({"materials": "water,bone", "mono_kev": text}).mono_kev


@pytest.mark.parametrize(("text", "kev"), [("40,70", (40, 70)), ("62.5,100", (62.5, 100)), ("62, 5", (62, 5))])
def test_a_list_gives_its_energies(text, kev):
    assert energies(text) == kev


@pytest.mark.parametrize("text", ["62,5", "40,62,5", "40, 62,5, 70", "62,05"])
def test_a_decimal_comma_is_refused_with_both_readings(text):
    with pytest.raises(InputError, match=r"write 62\.0?5, or '62, 0?5'"):
        energies(text)
