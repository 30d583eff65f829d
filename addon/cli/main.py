"""Runs a subcommand, and turns any failure into one line and a non-zero exit."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress

from vox_backend.base.errors import VoxlumeError, describe

from .blender_module import exit_if_blender_ran, running_blender
from .options import build_parser
from .signals import Signals


def _run(options: argparse.Namespace) -> str:
    """Runs a command. Its modules load only now, so that help and a usage error come at once."""
    from vox_backend.formats.minecraft.opening import main_file

    from . import voxel_files
    from .console import progress_bar
    from .doctor import doctor

    if "file" in options:
        options.file = main_file(options.file)
    if options.command == "doctor":
        with progress_bar():
            return doctor()
    if options.command in ("convert", "info"):
        with progress_bar():
            return str(getattr(voxel_files, options.command)(options))
    with running_blender():
        from . import commands  # It imports bpy.

        return str(getattr(commands, options.command)(options))


def _status(options: argparse.Namespace) -> int:
    signals = Signals()
    try:
        with signals.interrupting():
            result = _run(options)
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, KeyboardInterrupt) or signals.status:
            return signals.status or 130
        if isinstance(error, OSError | RuntimeError):  # Blender reports errors as RuntimeError.
            error = VoxlumeError(re.sub(r"^(Error: )?(Voxlume: )?", "", str(error).strip()))
        print(f"voxlume: {' '.join(describe(error).split())}", file=sys.stderr)
        return 1
    with suppress(BrokenPipeError):  # A reader such as `head` has seen enough.
        print(result)
    return signals.status


def _flush_output() -> None:
    """Flushes standard output, or drops it if the reader has gone: Python would retry at exit."""
    try:
        print(end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        status = _status(build_parser().parse_args(arguments))
    finally:
        _flush_output()
    exit_if_blender_ran(status)
    return status
