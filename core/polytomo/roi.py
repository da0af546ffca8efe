"""Regions of interest, as users describe them."""

from typing import Annotated

from pydantic import Field

from polytomo.fields import Length, Position, Strict, Text


class Roi(Strict):
    """A ball; the centre runs z, y, x."""

    center_mm: tuple[Position, Position, Position]
    radius_mm: Length


Rois = Annotated[dict[Text, Roi], Field(max_length=256)]
