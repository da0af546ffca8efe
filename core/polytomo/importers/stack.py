"""A lazy array of equal images, each of which is decoded when it is asked for."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polytomo.errors import InputError


@dataclass(frozen=True)
class Stack:
    """`read(n)` decodes the n-th image, counted over the leading axes, and `name(n)` says where it is stored."""

    leading: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int], np.ndarray]
    name: Callable[[int], str]

    @classmethod
    def of(cls, leading: tuple[int, ...], read: Callable[[int], np.ndarray], name: Callable[[int], str]) -> "Stack":
        first = read(0)
        return cls(leading, (*leading, *first.shape), first.dtype, read, name)

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        outer, inner = index[: len(self.leading)], index[len(self.leading) :]
        numbers = np.asarray(np.arange(math.prod(self.leading)).reshape(self.leading)[outer])
        images = np.stack([self._like_the_first(int(at))[inner].copy() for at in numbers.flat])
        return images.reshape(*numbers.shape, *images.shape[1:])

    def _like_the_first(self, at: int) -> np.ndarray:
        image, shape = self.read(at), self.shape[len(self.leading) :]
        if image.shape != shape or not np.can_cast(image.dtype, self.dtype):
            raise InputError(
                f"{self.name(at)} holds {image.dtype} of shape {list(image.shape)}, "
                f"but the first holds {self.dtype} of shape {list(shape)}."
            )
        return image


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn a decoder's failure into a message. A damaged image fails in whichever decompressor it names."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path.name} is cut short, damaged or stored in an unknown way: {error}") from None
