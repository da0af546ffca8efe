"""What a method returns. It imports without torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from polytomo.methods.parameters import VOLUME, Output

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Image:
    """An image whose channels need not be bins, such as material maps."""

    values: "Tensor"  # (channel, z, y, x), on the problem's grid
    channels: tuple[str, ...]
    unit: str
    attributes: Mapping[str, Any] = field(default_factory=dict)  # JSON, to store beside it


@dataclass(frozen=True)
class Solution:
    """`volume` and `stages` are attenuation in 1/mm, as (bin, z, y, x) on the problem's grid."""

    volume: "Tensor"
    stages: Mapping[str, "Tensor"] = field(default_factory=dict)  # further images of the bins to publish, by name
    images: Mapping[str, Image] = field(default_factory=dict)  # and those with channels of their own

    def check(self, outputs: Mapping[str, Output], shape: tuple[int, ...]) -> None:
        """Raise `ValueError` unless this is what the method declared, on a grid of this `shape`.

        Stages need no declaration, since their channels are the volume's.
        """
        bins = {VOLUME: self.volume, **self.stages}
        found = {name: (values, outputs[VOLUME]) for name, values in bins.items()}
        found |= {
            name: (image.values, Output(tuple(image.channels), image.unit)) for name, image in self.images.items()
        }
        for name in outputs.keys() | self.images.keys():
            returned = found[name][1] if name in found else None
            if returned != outputs.get(name):
                raise ValueError(f"the method declares {name} as {outputs.get(name)}, but returned {returned}")
        for name, (values, output) in found.items():
            if tuple(values.shape) != (expected := (len(output.channels), *shape)):
                raise ValueError(f"the method's {name} has the shape {tuple(values.shape)}, not {expected}")
