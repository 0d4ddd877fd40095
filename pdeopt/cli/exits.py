"""How the command ends: its exit codes, and the message for each kind of error."""

import traceback
from enum import IntEnum

from pdeopt.backend.stack import StackError


class Exit(IntEnum):
    """The command's exit codes."""

    SUCCESS = 0
    FAILED = 1
    BAD_INPUT = 2
    CRASHED = 3
    INTERRUPTED = 130


class CommandError(Exception):
    """Ends the command with a message and no traceback."""

    def __init__(self, message: str, code: Exit = Exit.BAD_INPUT) -> None:
        super().__init__(message)
        self.code = code


def explain(error: Exception) -> CommandError:
    """The message and exit code for an error. Only an unforeseen one keeps its traceback."""
    from pdeopt.core.errors import ProblemError, StateSolveError  # Late: it starts MPI.

    match error:
        case CommandError():
            return error
        case ProblemError() | StackError() | OSError():
            return CommandError(str(error))
        case StateSolveError() | MemoryError():
            return CommandError(str(error) or "Memory has run out.", Exit.FAILED)
    trace = "".join(traceback.format_exception(error)).rstrip()
    return CommandError(f"An unexpected error.\n{trace}", Exit.CRASHED)
