"""Errors whose messages are written for the operator."""


class ParacalError(Exception):
    """Base of every error that paracal raises on purpose."""


class InputError(ParacalError):
    """Bad input or usage (exit status 2). The message names the file, the cause and the remedy."""


class StillWritingError(InputError):
    """Another program is still writing an input. It may be read once that program is done."""


class RunError(ParacalError):
    """The run could not finish, because of the network or a disk (exit status 1)."""
