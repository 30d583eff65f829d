"""What the backend raises and warns."""


class VoxlumeError(Exception):
    """Bad input or a passed limit. The message names the cause."""


class MemoryLimitError(VoxlumeError):
    """A build would need more memory than it is allowed."""


class VoxlumeWarning(UserWarning):
    """Part of the input was skipped or replaced, and the work went on."""


class Cancelled(Exception):  # noqa: N818 (not an error)
    """The user stopped the work."""
