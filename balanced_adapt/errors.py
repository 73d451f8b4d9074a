"""The package's error and its warning."""


class TransferError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class TransferWarning(UserWarning):
    """The work went ahead, but its result is probably not what was meant."""
