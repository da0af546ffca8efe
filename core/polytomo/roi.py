"""Regions of interest, as users describe them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from polytomo.fields import Length, Position, Strict, Text

MOST_ROIS = 256


class Roi(Strict):
    """A ball (`radius_mm`), a cylinder (`radius_mm` and `height_mm`) or a box (`size_mm`). Triples run z, y, x."""

    center_mm: tuple[Position, Position, Position]
    radius_mm: Length | None = None
    height_mm: Length | None = Field(None, description="A cylinder's whole length")
    axis: Literal["z", "y", "x"] | None = Field(None, description="A cylinder's direction; z by default")
    size_mm: tuple[Length, Length, Length] | None = Field(None, description="A box's whole sides")

    @property
    def half_widths_mm(self) -> tuple[float, ...]:
        """The distances from the centre to the surface along z, y and x."""
        if self.radius_mm is None:
            return tuple(side / 2 for side in self.size_mm or ())
        return tuple(self.radius_mm if axis in self.round_axes else (self.height_mm or 0) / 2 for axis in range(3))

    @property
    def round_axes(self) -> tuple[int, ...]:
        """The axes over which the radius is measured: three for a ball, two for a cylinder and none for a box."""
        if self.radius_mm is None:
            return ()
        return tuple(axis for axis, name in enumerate("zyx") if self.height_mm is None or name != (self.axis or "z"))

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        box = self.size_mm is not None
        if box == (self.radius_mm is not None) or (box and self.height_mm) or (self.axis and not self.height_mm):
            raise ValueError(
                "give radius_mm for a ball; radius_mm, height_mm and perhaps axis for a cylinder; or size_mm for a box"
            )
        return self

    @model_serializer(mode="wrap")
    def _own_keys(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leaves out the keys of the other shapes."""
        return {key: value for key, value in serialize(self).items() if value is not None}


Rois = Annotated[dict[Text, Roi], Field(max_length=MOST_ROIS)]
