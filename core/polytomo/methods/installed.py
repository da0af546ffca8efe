"""Guards a method of another package, so that its faults are named and never pass for Polytomo's, or for success."""

import signal
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Needs

# What the engine asks of a method's parameters, and the type of each answer.
_DECLARATIONS = {"needs": Needs, "outputs": dict, "weights": dict, "check": object, "clips_negatives": object}
_TERMINATED = 128 + signal.SIGTERM  # the status with which the command itself exits when it is told to stop


@dataclass(frozen=True)
class _Guarded(Method):
    """Other errors of a solver pass through, since the engine tells a cancelled job and a lack of memory by them."""

    name: str

    def load(self) -> Any:
        with naming_faults(self.name, "its import"):
            return super().load()

    def prepare(self, *arguments: Any, **keywords: Any) -> Any:
        with naming_faults(self.name, "prepare", SystemExit):
            return super().prepare(*arguments, **keywords)

    def solve(self, *arguments: Any, **keywords: Any) -> Any:
        with naming_faults(self.name, "solve", SystemExit):
            return super().solve(*arguments, **keywords)


def guarded(name: str, method: Method) -> Method:
    """Return a method that does the same, but raises `InputError` with its name where it is at fault."""
    params = method.params
    hooks = {hook: _guarded_hook(name, getattr(params, hook), hook) for hook in _DECLARATIONS}
    subclass = type(params.__name__, (params,), {"__doc__": params.__doc__, "__module__": params.__module__, **hooks})
    return _Guarded(method.module, subclass, method.summary, name)


@contextmanager
def naming_faults(name: str, step: str, kinds: Any = (Exception, SystemExit)) -> Iterator[None]:
    """Turn errors of these kinds into one that names the method, the step and the line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except kinds as error:
        if isinstance(error, SystemExit) and error.code == _TERMINATED:
            raise
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"The method {name} is faulty: {step} raised {error!r} at {Path(place.filename).name}, line {place.lineno}."
        ) from None


def _guarded_hook(name: str, declaration: Callable[..., Any], hook: str) -> Callable[..., Any]:
    def guarded_declaration(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with naming_faults(name, hook):
            answer = declaration(self, *arguments, **keywords)
        if not isinstance(answer, wanted := _DECLARATIONS[hook]):
            raise InputError(f"The method {name} is faulty: {hook} must return {wanted.__name__}.")
        return answer

    return guarded_declaration
