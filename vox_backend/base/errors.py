"""What the backend raises and warns."""

import traceback


class VoxlumeError(Exception):
    """Bad input or a passed limit. The message names the cause."""


class MemoryLimitError(VoxlumeError):
    """A build would need more memory than it is allowed."""


class VoxlumeWarning(UserWarning):
    """Part of the input was skipped or replaced, and the work went on."""


class Cancelled(Exception):  # noqa: N818 (not an error)
    """The user stopped the work."""


def printable(text: str) -> str:
    """Replaces bytes that are not UTF-8: file names may hold them, and Blender refuses them."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def describe(error: Exception) -> str:
    """One line for the user. A fault of ours also prints its traceback, for the bug report."""
    if isinstance(error, VoxlumeError):
        return printable(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Use a larger voxel size or a smaller image."
    traceback.print_exception(error)
    return f"Internal error, see the console: {type(error).__name__}: {error}"
