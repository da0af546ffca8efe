"""What the checks of a back end find. They pass these between processes as JSON lists."""

from typing import NamedTuple


class Agreement(NamedTuple):
    """How a back end compares with the CPU's in one geometry.

    `forward` and `back` are relative L2 differences. `adjoint` is the relative gap between ⟨Ax, y⟩ and ⟨x, Aᵀy⟩.
    A figure that does not apply is None.
    """

    case: str
    forward: float | None
    back: float | None
    adjoint: float | None


class Build(NamedTuple):
    """A kernel as compiled for a target: a thread's registers and the bytes that it spills, or the compiler's error."""

    target: str
    kernel: str
    registers: int | None
    spilled_bytes: int | None
    error: str | None = None
