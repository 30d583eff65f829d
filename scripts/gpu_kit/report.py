"""The report, in Markdown, and the contact sheet."""

from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

from PIL import Image, ImageDraw

from ..places import ROOT
from .journal import FAILED, PASSED, RUNNING, SKIPPED, Journal

_LABEL_HEIGHT, _SHEET_WIDTH = 18, 2000


def _summary(journal: Journal) -> str:
    if not journal.read():
        return "not run"
    counts = [f"{len(journal.with_status(s))} {s}" for s in (PASSED, FAILED, SKIPPED)]
    return ", ".join(counts) + ("" if journal.has_ended else "; cut off, so run it again to go on")


def _row(*cells: str) -> str:
    return f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |"


def _section(journal: Journal) -> list[str]:
    lines = []
    shown = [entry for entry in journal.with_status(PASSED) if entry.cells]
    for columns, entries in groupby(shown, lambda entry: [*entry.cells]):
        lines += [_row("", *columns), "|---" * (len(columns) + 1) + "|"]
        lines += [*(_row(entry.name, *entry.cells.values()) for entry in entries), ""]
    for entry in journal.with_status(FAILED):
        lines += [f"**Failed: {entry.name}**", "", "```", entry.detail.strip(), "```", ""]
    lines += [f"- Skipped {entry.name}: {entry.detail}" for entry in journal.with_status(SKIPPED)]
    return lines + [f"- Cut off: {entry.name}" for entry in journal.with_status(RUNNING)]


def write_report(path: Path, journals: Mapping[str, Journal], mode: str) -> dict[str, str]:
    """Returns each part's summary."""
    summaries = {part: _summary(journal) for part, journal in journals.items()}
    lines = [
        "# Voxlume GPU kit",
        "",
        f"{(ROOT / 'VERSION').read_text('utf-8')}, run as {mode}.",
        "",
    ]
    lines += ["A quick run has an eighth of each size, so its times say little.", ""] * (
        "quick" in mode
    )
    lines += [f"- {part}: {summary}" for part, summary in summaries.items()]
    for part, journal in journals.items():
        lines += ["", f"## {part}", "", *section] if (section := _section(journal)) else []
    # The report is sent to strangers, who need not know this machine's folders.
    text = "\n".join([*lines, ""]).replace(str(ROOT), "gpu-kit")
    path.write_text(text.replace(f"{Path.home()}/", "~/"), "utf-8")
    return summaries


def write_sheet(path: Path, folder: Path) -> None:
    """The scenes' pictures, side by side in rows."""
    places, left, top, bottom = [], 0, _LABEL_HEIGHT, _LABEL_HEIGHT
    for file in sorted(folder.glob("*.png")):
        picture = Image.open(file).convert("RGB")
        if left + picture.width > _SHEET_WIDTH:
            left, top = 0, bottom
        places.append((file.stem, picture, left, top))
        left += max(picture.width, 8 * len(file.stem)) + 8
        bottom = max(bottom, top + _LABEL_HEIGHT + picture.height)
    sheet = Image.new("RGB", (_SHEET_WIDTH, bottom), "white")
    draw = ImageDraw.Draw(sheet)
    draw.text((2, 2), "From the top: the CPU, the device, and 8 times their difference", "black")
    for name, picture, left, top in places:
        draw.text((left + 2, top + 4), name, "black")
        sheet.paste(picture, (left, top + _LABEL_HEIGHT))
    sheet.save(path)
