"""Runs the checks of one part that have no result yet. check.py starts it, and watches it."""

import sys
import traceback
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path

from . import sanitizer, scenes, self_check, speed, suite
from .checks import Bench, Check, Failed, Skipped
from .journal import END, FAILED, PASSED, RUNNING, SKIPPED, Entry, Journal

_CHECKS = {
    "self-check": self_check.CHECKS,
    "scenes": scenes.CHECKS,
    "speed": speed.CHECKS,
    "sanitizer": sanitizer.CHECKS,
}


def _result(name: str, check: Check, bench: Bench) -> Entry:
    try:
        return Entry(name, PASSED, check(bench))
    except Skipped as reason:
        return Entry(name, SKIPPED, detail=str(reason))
    except Failed as fault:
        return Entry(name, FAILED, detail=str(fault))
    except Exception:
        return Entry(name, FAILED, detail=traceback.format_exc())


def _run(checks: Mapping[str, Check], bench: Bench, journal: Journal, only: str) -> bool:
    """Returns whether it came to the end. After a fault on the card, a new process must go on."""
    for name in [name for name in checks if only in name and name not in journal.done]:
        journal.add(Entry(name, RUNNING))
        journal.add(_result(name, checks[name], bench))
        if not bench.recover():
            return False
    return True


def main(part: str, path: str, device: str, quick: str, only: str) -> None:
    journal = Journal(Path(path))
    bench = Bench(device, bool(quick), journal.path.parent)
    if part != "self-check" and (fault := bench.fault()):
        journal.add(Entry(part, FAILED, detail=fault))  # Only the self-check needs no card.
        has_ended = True
    elif part == "tests":
        has_ended = suite.run(bench, journal, only)
    else:
        with nullcontext() if part == "self-check" else bench.device.in_use():
            has_ended = _run(_CHECKS[part], bench, journal, only)
    if has_ended:
        journal.add(Entry(END, PASSED))


if __name__ == "__main__":
    main(*sys.argv[1:])
