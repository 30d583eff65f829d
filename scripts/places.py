"""The checkout, and the public files that tests and benchmarks read in place."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
SHARED = Path(os.environ.get("VOXLUME_SHARED", ROOT.parent / "shared"))
DATA = Path(os.environ.get("VOXLUME_DATA", SHARED / "data"))
