"""The exceptions. One from a lookup says nothing about the keys: treat them all as "maybe"."""


class Error(Exception):
    """The base of all of bloomgate's exceptions."""


class InvalidArgumentError(Error, ValueError):
    """An argument is outside its limits. Nothing has changed."""


class NotFoundError(Error):
    """There is no such filter."""


class AlreadyExistsError(Error):
    """A filter of that name has other settings, or a restore did not ask to replace it."""


class ResourceExhaustedError(Error):
    """Memory or disk is full, or the server is shedding load."""


class UnavailableError(Error):
    """The server cannot answer safely now. A later try may succeed."""


class UnreachableError(UnavailableError, ConnectionError):
    """No server answered at the address, or the connection broke."""


class DeadlineExceededError(Error, TimeoutError):
    """No answer came in time. An insert may have taken effect."""


class FailedPreconditionError(Error):
    """The server is not in a state to do that, or a rebuild's source failed its check."""


class AbortedError(Error):
    """Another change to the filter got in the way of this one, or the rebuild is over."""


class UnauthenticatedError(Error):
    """The token is missing or unknown, or one side refused the other's TLS."""


class PermissionDeniedError(Error):
    """The token's role or prefixes do not allow the call."""


class BadFileError(Error):
    """The file is not an export, is cut or damaged, or comes from a later release."""
