"""A method's solution as a checkpoint, so that the stages after the method can be taken up without it."""

import torch

from polytomo.methods.solution import Image, Solution
from polytomo.monitor import State
from polytomo.pipeline.packing import pack, unpack
from polytomo.pipeline.piece import VOLUME


def pack_solution(solution: Solution) -> State:
    """Return a solution's images as arrays on the host."""
    images = {name: [image.channels, image.unit, dict(image.attributes)] for name, image in solution.images.items()}
    tensors = {VOLUME: solution.volume, **solution.stages, **{name: solution.images[name].values for name in images}}
    return pack(images, {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()})


def unpack_solution(state: State, device: str) -> Solution:
    """Return the solution that `pack_solution` was given, on a device."""
    described, arrays = unpack(state)
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    images = {
        name: Image(tensors.pop(name), tuple(channels), unit, attributes)
        for name, (channels, unit, attributes) in described.items()
    }
    return Solution(tensors.pop(VOLUME), tensors, images)
