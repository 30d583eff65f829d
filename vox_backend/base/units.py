"""Quantities as text."""


def format_bytes(size: float) -> str:
    for unit in ("bytes", "KB", "MB", "GB"):
        if size < 999.5:  # Three digits would round more up to 1e+03.
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TB"
