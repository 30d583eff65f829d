"""Reads and writes the formats that need nothing of Blender, by the file's suffix."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ..base.errors import VoxlumeError
from ..base.progress import warn
from ..worlds.file import WorldFile, save_world
from .asset import VoxelAsset, check_filled
from .binvox import read_binvox, write_binvox
from .minecraft import exporting, opening
from .vox_reading import read_vox
from .vox_writing import write_vox

_OURS = (".vox", ".vxlm", ".binvox")
WRITTEN_SUFFIXES = (*_OURS, *exporting.SUFFIXES)
SUFFIXES = (*_OURS, *opening.SUFFIXES, *opening.REFUSED_SUFFIXES)
_POSE_LIMIT = 10_000_000


def _suffix_of(path: Path, known: Sequence[str] = SUFFIXES) -> str:
    if path.suffix.lower() not in known:
        *others, last = (suffix for suffix in known if suffix not in opening.REFUSED_SUFFIXES)
        raise VoxlumeError(f"{path} does not end in {', '.join(others)} or {last}")
    return path.suffix.lower()


def read_frames(path: Path, frames: Sequence[int] | None, limit_mb: float) -> list[VoxelAsset]:
    """Reads `frames`, counted from 0, or all for None. Only .vox has more than one."""
    if _suffix_of(path := opening.main_file(path)) == ".vox":
        scene = read_vox(path)
        frames = range(scene.frame_count) if frames is None else frames
        if len(frames) * sum(1 for _ in scene.walk()) > _POSE_LIMIT:
            raise VoxlumeError(
                f"{path} has over {_POSE_LIMIT:,} nodes in all its frames; read fewer"
            )
        return [scene.at_frame(frame, limit_mb / len(frames)) for frame in frames]
    if _suffix_of(path) == ".binvox":
        asset = read_binvox(path, limit_mb)
    elif _suffix_of(path) == ".vxlm":
        asset = VoxelAsset.of_source(WorldFile(path), str(path), limit_mb)
    else:
        asset = opening.read_asset(path, limit_mb)
    return [asset] * len(frames or [0])


def write_frames(path: Path, frames: Sequence[VoxelAsset]) -> None:
    if _suffix_of(path, WRITTEN_SUFFIXES) == ".vox":
        write_vox(path, frames)
    elif len(frames) > 1:
        raise VoxlumeError(f"{path} can hold only one frame")
    elif _suffix_of(path) == ".binvox":
        write_binvox(path, frames[0])
    elif _suffix_of(path) == ".vxlm":
        save_world(path, frames[0].source())
    else:
        exporting.write_schematic(path, frames[0])


def write_sequence(
    paths: Sequence[Path], assets: Iterable[VoxelAsset], write: Callable[[Path, VoxelAsset], None]
) -> None:
    """Writes a file for each frame. Nothing is written unless some frame has voxels."""
    waiting: list[tuple[Path, VoxelAsset]] = []
    empty, has_voxels = list[str](), False
    for path, asset in zip(paths, assets, strict=True):
        waiting.append((path, asset))
        empty += [path.name] * (not asset.leaves.count)
        has_voxels |= asset.leaves.count > 0
        while has_voxels and waiting:
            write(*waiting.pop(0))
    if waiting:
        check_filled(waiting[0][1])
    if empty:
        warn(f"{empty[0]} has no voxels" + f", nor have {len(empty) - 1} more" * (len(empty) > 1))
