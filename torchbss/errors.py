"""The exceptions and warnings of torchbss."""

import inspect
import warnings
from typing import Any


class SimulatorError(RuntimeError):
    """A simulator call raised, gave NaN, or gave a value of the wrong shape.

    Like every exception that ends a run, it carries the finished calls as `x` and `y`, ready for
    `data=(error.x, error.y)`. If the problem has gradients, they are its `gradients`.

    Attributes:
        point: the inputs of the call, in the user's units.
        returned: what the call gave back, if it returned.
    """

    x: Any = None
    y: Any = None

    def __init__(self, message: str, point: Any = None, returned: Any = None) -> None:
        super().__init__(message)
        self.point = point
        self.returned = returned


class OutputShapeError(SimulatorError, ValueError):
    """The function returned something other than one number per point and output."""


class JournalError(ValueError):
    """A journal cannot be used. The file is left as it was."""


class CommandError(RuntimeError):
    """An external program failed, timed out, or left no readable output."""


class SetupError(CommandError, SimulatorError, ValueError):
    """A call cannot work as it is set up, at any point. It is never taken for a crash."""


class MachineError(CommandError, SimulatorError, OSError):
    """A full disk, a killed solver or the like. It says nothing of the point, and is no crash."""


class TorchBSSWarning(UserWarning):
    """Something that the user should know, though the run goes on."""


def warn(message: str) -> None:
    """Issue a `TorchBSSWarning` at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] != "torchbss":
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TorchBSSWarning, stacklevel=level)
