"""What a format's reader is given and what it returns: frames that are read on demand, and what the file states."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polytomo.errors import InputError

AXES = ("bin", "view", "row", "column")
_USUAL_AXES = {2: ("view", "column"), 3: AXES[1:], 4: AXES}
FITTED_DEGREES = 1.0  # A stated tilt up to this is left to the job, which fits the geometry to the data.


@dataclass(frozen=True)
class Frames:
    """A lazy (bin, view, row, column) array, of which `write_scan` asks a few views at a time.

    `exposure` holds what the files state of each view's `time`, `current`, `total` (mAs or a monitor) and `kvp`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice], np.ndarray]
    exposure: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        return self.read(slice(*index[1].indices(self.shape[1])[:2]))[index[0]]

    @classmethod
    def of(cls, array: Any, name: str, axes: Sequence[str] | None = None) -> "Frames":
        """Wrap any array with `shape`, `dtype` and slicing, whose axes have these names."""
        axes = tuple(axes or _USUAL_AXES.get(len(array.shape), ()))
        if array.dtype.kind not in "biuf" or len(axes) != len(array.shape) or 0 in array.shape or not axes:
            wanted = f"numbers with the axes {', '.join(axes)}" if axes else "numbers with two to four axes"
            raise InputError(f"{name} holds {array.dtype} of shape {list(array.shape)}, but must hold {wanted}.")
        sides = dict(zip(axes, array.shape, strict=True))
        order = [axes.index(axis) for axis in AXES if axis in axes]

        def read(views: slice) -> np.ndarray:
            try:
                block = np.asarray(array[tuple(views if axis == "view" else slice(None) for axis in axes)])
            except OSError as error:
                raise InputError(f"{name} is damaged, or compressed in a way that cannot be read: {error}") from None
            return block.transpose(order)[tuple(slice(None) if axis in axes else None for axis in AXES)]

        return cls(tuple(sides.get(axis, 1) for axis in AXES), np.dtype(array.dtype), read)

    @classmethod
    def stacked(cls, parts: Sequence["Frames"]) -> "Frames":
        """Join the parts along the bins."""
        shape = sum(part.shape[0] for part in parts), *parts[0].shape[1:]
        dtype = np.result_type(*(part.dtype for part in parts))
        return cls(shape, dtype, lambda views: np.concatenate([part.read(views) for part in parts]), parts[0].exposure)

    def exposed(self, exposure: Mapping[str, Any]) -> "Frames":
        """Add one value, or one per view, of each quantity. One that is nowhere above zero was not recorded."""
        given = {name: np.ravel(np.asarray(values, np.float64)) for name, values in exposure.items()}
        views = self.shape[1]
        stated = {
            name: np.resize(own, views) for name, own in given.items() if own.size in (1, views) and (own > 0).any()
        }
        return replace(self, exposure={**self.exposure, **stated})

    def picked(self, views: np.ndarray) -> "Frames":
        """Keep only these views, whose indices must rise."""

        def read(wanted: slice) -> np.ndarray:
            runs = np.split(views[wanted], np.flatnonzero(np.diff(views[wanted]) > 1) + 1)
            return np.concatenate([self.read(slice(run[0], run[-1] + 1)) for run in runs], axis=1)

        kept = Frames((self.shape[0], len(views), *self.shape[2:]), self.dtype, read)
        return kept.exposed({name: values[views] for name, values in self.exposure.items()})

    def changed(self, change: Callable[[np.ndarray, slice], np.ndarray]) -> "Frames":
        """Return float32 frames, of which `change` makes each block from the stored one and its views."""
        return replace(self, dtype=np.dtype("f4"), read=lambda views: change(self.read(views), views).astype("f4"))

    def flipped(self, axes: Sequence[int]) -> "Frames":
        return replace(self, read=lambda views: np.flip(self.read(views), tuple(axes)))

    def converted(self, dtype: type[np.generic]) -> "Frames":
        return Frames(self.shape, np.dtype(dtype), lambda views: self.read(views).astype(dtype))

    def mean(self) -> "Frames":
        """Average the views into one."""
        total = sum(self.read(slice(view, view + 1)).astype(np.float64) for view in range(self.shape[1]))
        return Frames.of(np.asarray(total / self.shape[1], np.float32), "the mean")


@dataclass(frozen=True)
class Obstacle:
    """What a file states, a scan cannot take over by itself, and would change the values."""

    name: str  # by which the key `ignore` passes over it
    statement: str
    keys: tuple[str, ...]  # the settings that can stand in for it
    shift_mm: float  # how far it moves the object or the image, if that is known


@dataclass
class Source:
    """What one file, folder or series of files holds. Keys are the dotted keys of `--set`."""

    name: str
    projections: Frames
    flat: Frames | None = None
    dark: Frames | None = None
    mask: np.ndarray | None = None  # (row, column), as stored
    stated: dict[str, Any] = field(default_factory=dict)  # by the file; an offset is for the frames as stored
    assumed: dict[str, Any] = field(default_factory=dict)  # usual for the format, and told to the user
    not_applied: list[str] = field(default_factory=list)  # what the file states and the scan will not hold
    obstacles: list[Obstacle] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # the names of a series, in the order of the views
    uneven: str | None = None  # why evenly spaced angles may not suit the frames

    def state(self, values: Mapping[str, Any]) -> None:
        """Record those values that the file does state."""
        self.stated |= {key: value for key, value in values.items() if value is not None}

    def cannot_apply(
        self, name: str, statement: str, *keys: str, matters: bool = True, shift_mm: float = math.inf
    ) -> None:
        """Record something that the scan will not hold. If it matters, the import stops without one of the `keys`."""
        if matters:
            self.obstacles.append(Obstacle(name, statement, keys, shift_mm))
        else:
            self.not_applied.append(statement)


@dataclass(frozen=True)
class Request:
    """What a reader is told: the user's settings, and where to leave files that must stay open for the copy."""

    settings: dict[str, Any]
    open_files: ExitStack
    described: bool = False  # whether a description has been read already
