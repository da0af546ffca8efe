"""What a method returns. It imports without torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from polytomo.checkpoints import pack, unpack
from polytomo.methods.parameters import VOLUME, Output
from polytomo.monitor import State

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

    def state(self) -> State:
        """Return the images as arrays on the host, for a checkpoint."""
        described = {name: [image.channels, image.unit, dict(image.attributes)] for name, image in self.images.items()}
        tensors = {VOLUME: self.volume, **self.stages, **{name: image.values for name, image in self.images.items()}}
        return pack(described, {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()})

    @classmethod
    def from_state(cls, state: State, device: str) -> "Solution":
        """Return the solution that `state` came from, on a device."""
        import torch

        described, arrays = unpack(state)
        tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
        images = {
            name: Image(tensors.pop(name), tuple(channels), unit, attributes)
            for name, (channels, unit, attributes) in described.items()
        }
        return cls(tensors.pop(VOLUME), tensors, images)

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
