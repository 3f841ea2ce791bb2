"""Errors that the command line turns into one message and an exit status."""


class MtlSearchError(Exception):
    """An error whose message is written for the user."""

    exit_status = 1


class InputError(MtlSearchError, ValueError):
    """Bad input. The message names the file, the field or line, and the fix."""

    exit_status = 2


class UnsuitableDevice(InputError):
    """The study cannot train on this worker's device. It stops a search only if no other worker can."""


NO_BFLOAT16 = "problem.mixed_precision needs bfloat16, which {} lacks. Set it to false."


class SearchError(MtlSearchError):
    """The search could not go on. What it has trained is kept."""


class StorageError(SearchError):
    """The disk is full or cannot be written."""


class Interrupted(MtlSearchError):
    """A signal or the time limit stopped the search, which can be resumed."""

    def __init__(self, message: str, exit_status: int = 130) -> None:
        super().__init__(message)
        self.exit_status = exit_status
