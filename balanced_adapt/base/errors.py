"""The package's errors and its warning."""


class TransferError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    >>> try:
    ...     ba.get_transfer("galerkin", g=0)
    ... except ba.TransferError as error:
    ...     print(error)
    g is 0. Give a positive value.
    """


class UnsupportedError(TransferError):
    """A kind of mesh or of element that is sound, but that our own transfers do not take."""


class CannotOverlapError(TransferError):
    """The new mesh cannot follow the old one. Nothing has been changed."""


class TransferWarning(UserWarning):
    """The work went ahead, but its result is probably not what was meant.

    To stop at one instead:

    >>> import warnings
    >>> warnings.simplefilter("error", ba.TransferWarning)
    """
