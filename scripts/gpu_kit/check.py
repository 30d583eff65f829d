"""Tests and times this machine's NVIDIA card, and writes report.md and sheet.png.

Each part ends within eight minutes. If a run is cut off, the same command goes on from there.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from scripts.gpu_kit.journal import END, FAILED, PASSED, RUNNING, Entry, Journal
from scripts.gpu_kit.report import write_report, write_sheet
from scripts.places import ROOT

PARTS = {"self-check": 470, "scenes": 150, "speed": 150, "tests": 150, "sanitizer": 200}
"""The most telling come first. Each has the seconds after which one of its checks has hung."""
PART_SECONDS = 470
STARTING_SECONDS = 400
"""A worker compiles before its first check. This is within a part's time, so a hang is named."""


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)"
    )
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda", help="the one to try")
    parser.add_argument("--quick", action="store_true", help="small pictures and few tests")
    parser.add_argument("--only", default="", metavar="TEXT", help="checks with this in their name")
    parser.add_argument("--again", action="store_true", help="forget these parts' earlier results")
    parser.add_argument("--output", type=Path, default=ROOT, help="the folder for both files")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    return options


def _start_worker(part: str, journal: Journal, options: argparse.Namespace) -> subprocess.Popen:
    lz4 = ROOT / "lz4" / f"python{sys.version_info.major}.{sys.version_info.minor}"
    paths = os.pathsep.join(filter(None, map(str, (ROOT, lz4, os.environ.get("PYTHONPATH", "")))))
    arguments = part, journal.path, options.device, "quick" * options.quick, options.only
    with journal.path.with_suffix(".log").open("w") as log:
        return subprocess.Popen(
            [sys.executable, "-X", "faulthandler", "-m", "scripts.gpu_kit.worker", *arguments],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": paths},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            process_group=0,
        )


def run_part(part: str, journal: Journal, options: argparse.Namespace) -> None:
    """A worker runs its checks. If one crashes or hangs, a new worker goes on with the next."""
    deadline = time.time() + PART_SECONDS
    while not journal.has_ended and time.time() < deadline:
        done, start, has_hung = journal.done, time.time(), False
        worker = _start_worker(part, journal, options)
        try:
            while worker.poll() is None and time.time() < deadline and not has_hung:
                time.sleep(0.2)
                last = max([start, *(entry.time for entry in journal.read().values())])
                patience = PARTS[part] if last > start else STARTING_SECONDS
                has_hung = time.time() - last > patience
        finally:
            if (status := worker.poll()) is None:
                os.killpg(worker.pid, signal.SIGKILL)
                worker.wait()
        if status is None and not has_hung:
            return
        cause = f"It hung for {patience} s" if has_hung else f"It ended with status {status}"
        detail = f"{cause}\n{journal.path.with_suffix('.log').read_text(errors='replace')[-3000:]}"
        for entry in journal.with_status(RUNNING):
            if entry.time >= start:
                journal.add(Entry(entry.name, FAILED, detail=detail))
        if journal.done == done and not journal.has_ended:  # Another try would end the same way.
            journal.add(Entry("starting", FAILED, detail=detail))
            journal.add(Entry(END, PASSED))


def main() -> int:
    options = _options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    mode = "-".join(filter(None, (options.device, "quick" * options.quick, options.only)))
    folder, chosen = ROOT / "progress" / mode.replace(os.sep, "_"), options.parts or list(PARTS)
    journals = {part: Journal(folder / part / "journal") for part in PARTS}
    is_over = all(journals[part].has_ended for part in chosen)
    for part in chosen:
        if options.again or is_over:
            shutil.rmtree(folder / part, ignore_errors=True)
        (folder / part).mkdir(parents=True, exist_ok=True)
    options.output.mkdir(parents=True, exist_ok=True)
    for part in chosen:
        print(f"{part}: ", end="", flush=True)
        try:
            run_part(part, journals[part], options)
        except KeyboardInterrupt:
            return 130
        finally:
            summaries = write_report(options.output / "report.md", journals, mode)
            write_sheet(options.output / "sheet.png", folder / "scenes")
            print(summaries[part], flush=True)
    print(f"Wrote report.md and sheet.png to {options.output}")
    is_whole = all(journals[part].has_ended for part in chosen)
    return 0 if is_whole and not any(journals[part].with_status(FAILED) for part in chosen) else 1


if __name__ == "__main__":
    sys.exit(main())
