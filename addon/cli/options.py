"""The subcommands and their options. It imports nothing slow, so that help comes at once."""

import argparse
import os
import re
import sys
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from vox_backend.description.structure import STRUCTURES

_LAST_FRAME = 1_048_574  # This is Blender's limit.
_READABLE = (
    ".vox, .vxlm, .binvox, .vdb, .blend, .glb, .gltf, .obj, .fbx, .ply or .stl; or Minecraft's "
    ".schem, .litematic, .nbt, .mca or save"
)


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parses as usual, but does not take a frame range below zero for an option."""
        words = list(sys.argv[1:] if args is None else args)
        for at in range(len(words) - 1, 0, -1):
            if words[at - 1] == "--frames" and re.match(r"-\d", words[at]):
                words[at - 1 : at + 1] = [f"--frames={words[at]}"]
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _plain(text: str) -> str:
    """Returns the text without the wide digits, odd spaces and dashes that come with pasting."""
    visible = re.sub(r"[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", text))
    return re.sub(r"[\u2010-\u2015\u2212]", "-", visible).strip()


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,9}", _plain(text)) or not low <= int(_plain(text)) <= high:
            raise argparse.ArgumentTypeError(
                f"needs a whole number from {low} to {high}, not {text!r}"
            )
        return int(_plain(text))

    return parse


def _length(text: str) -> float:
    try:
        if 1e-9 <= (length := float(_plain(text))) <= 1e9:
            return length
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs a positive number such as 0.05, not {text!r}")


def _size(text: str) -> tuple[int, int]:
    sides = re.split(r"[xX\u00d7*]", text)
    if len(sides) != 2:
        raise argparse.ArgumentTypeError(f"needs a width and height such as 1280x720, not {text!r}")
    return _whole(4, 65536)(sides[0]), _whole(4, 65536)(sides[1])


def _frames(text: str) -> range:
    match = re.fullmatch(r"(-?\d{1,9})(?:\s*(?:-|\.\.|:)\s*(-?\d{1,9}))?", _plain(text))
    ends = [int(end) for end in match.groups() if end] if match else []
    if not ends or max(map(abs, ends)) > _LAST_FRAME:
        raise argparse.ArgumentTypeError(
            f"needs a frame or a range such as 1-24, within {_LAST_FRAME} of zero, not {text!r}"
        )
    if ends[0] > ends[-1]:
        raise argparse.ArgumentTypeError(f"the range {text!r} runs backward")
    return range(ends[0], ends[-1] + 1)


def _word(text: str) -> str:
    return _plain(text).lower()


def _path(text: str) -> Path:
    # Path.expanduser would raise for a name such as "~old.vox", which is no user's.
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111


def _images(text: str) -> tuple[Path, bool]:
    """Returns the path, and whether it is a folder. A final slash means one, despite any dots."""
    path = _path(text)
    is_folder = os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises for some bad paths)
    return path, is_folder or text.endswith(("/", os.sep)) or not path.suffix


def build_parser() -> argparse.ArgumentParser:
    voxels = _Parser(add_help=False)
    grid = voxels.add_mutually_exclusive_group()
    grid.add_argument(
        "--resolution", type=_whole(1, 1 << 20), metavar="N", help="voxels along the longest side"
    )
    grid.add_argument("--voxel-size", type=_length, metavar="LENGTH", help="in world units")
    shared = _Parser(add_help=False, parents=[voxels])
    shared.add_argument("--structure", type=_word, choices=STRUCTURES, help="of the voxels")
    shared.add_argument("--frames", type=_frames, metavar="N[-M]", help="a frame or a range")
    shared.add_argument("--size", type=_size, metavar="WxH", help="of the image, in pixels")
    shared.add_argument("--samples", type=_whole(1, 1 << 24), metavar="N", help="for each pixel")
    parser = _Parser(prog="voxlume", description="Renders scenes as path-traced voxels.")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", parents=[shared], help="render the demo animation")
    demo.add_argument(
        "-o", "--output", type=_path, default="out/demo", help="the folder (default: out/demo)"
    )
    render = commands.add_parser("render", parents=[shared], help="render a .blend or a model")
    render.add_argument("file", type=_path, help=_READABLE)
    render.add_argument(
        "-o",
        "--output",
        type=_images,
        required=True,
        help="a .png, .jpg or .exr, where # stands for the frame number; or a folder",
    )
    render.add_argument(
        "--pack",
        type=_path,
        action="append",
        metavar="FILE",
        help="a resource pack, mod or jar for Minecraft's blocks; a later one lies on top",
    )
    info = commands.add_parser(
        "info", parents=[voxels], help="describe a file's voxels, with their octree and DAG"
    )
    info.add_argument("file", type=_path, help=_READABLE)
    info.add_argument("--json", action="store_true", help="print JSON, not tables")
    convert = commands.add_parser(
        "convert",
        parents=[voxels],
        help="save a file's voxels in another format",
        description="Meshes are voxelized. A .vox holds a range of frames; for the other formats "
        "each frame is a file, with its number in place of # or after the name. Between voxel "
        "formats the cells stay as they are, and --voxel-size only says how large they are.",
    )
    convert.add_argument("file", type=_path, help=_READABLE)
    convert.add_argument(
        "output", type=_path, help=".vox, .vxlm, .binvox, .vdb, .schem or .litematic"
    )
    convert.add_argument(
        "--frames",
        type=_frames,
        metavar="N[-M]",
        help="a frame or a range, from 1 (default: one frame, or all from .vox to .vox)",
    )
    _add_sprites(commands.add_parser("sprites", help="make a sprite sheet"))
    commands.add_parser("doctor", help="show the device, why it was chosen, and its self-check")
    return parser


def _add_sprites(sprites: argparse.ArgumentParser) -> None:
    sprites.add_argument("file", type=_path, help=_READABLE)
    sprites.add_argument(
        "-o", "--output", type=_path, required=True, help="a .png; a .json is written beside it"
    )
    for name, limits, default, text in (
        ("size", (8, 4096), 64, "of each sprite, in pixels"),
        ("directions", (1, 360), 8, "each has a row"),
        ("colors", (0, 256), 16, "the most in the sheet; 0 is no limit"),
        ("outline", (0, 16), 1, "its width in pixels"),
    ):
        described = f"{text} (default: {default})"
        sprites.add_argument(
            f"--{name}", type=_whole(*limits), default=default, metavar="N", help=described
        )
    sprites.set_defaults(resolution=None)
    sprites.add_argument("--voxel-size", type=_length, metavar="LENGTH", help="default: a pixel")
    sprites.add_argument("--frames", type=_frames, metavar="N[-M]", help="default: the animation's")
    sprites.add_argument("--step", type=_whole(1, 100), metavar="N", help="take each Nth frame")
    sprites.add_argument("--action", action="append", metavar="NAME", help="may be repeated")
    views = "isometric", "side", "top-down"
    sprites.add_argument("--view", type=_word, choices=views, default=views[0])
