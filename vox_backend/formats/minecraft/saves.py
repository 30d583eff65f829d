"""Finds the chunks of a save, or of one region file, that lie in an area."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...base.errors import VoxlumeError
from ...base.fingerprint import fingerprint
from .chunks import FIRST_VERSION, TOO_OLD, ChunkReader, grouped
from .library import library_of
from .nbt import BEDROCK, read_document, require
from .regions import NAME, Place, Regions

DEFAULT_RADIUS, RADIUS_LIMIT = 4096, 16384
_OLD_FOLDERS = {"overworld": ".", "the_nether": "DIM-1", "the_end": "DIM1"}
_SEA_LEVEL = 63


@dataclass(frozen=True)
class Area:
    centre: tuple[int, ...] | None = None
    """The x, y and z of the block that is on the origin. `centred` finds what is left out."""
    radius: int = DEFAULT_RADIUS
    dimension: str = "overworld"


def is_save(path: Path) -> bool:
    return path.suffix.lower() in (".dat", ".dat_old")


def region_files(path: Path, dimension: str) -> dict[Place, Path]:
    if not is_save(path):
        found = NAME.match(path.name)
        return {(int(found[1]), int(found[2])) if found else (0, 0): path}
    namespace, _, name = dimension.strip().lower().rpartition(":")
    name = {"nether": "the_nether", "end": "the_end"}.get(name, name)
    folders = [path.parent / "dimensions" / (namespace or "minecraft") / name]
    if namespace in ("", "minecraft") and name in _OLD_FOLDERS:
        folders.append(path.parent / _OLD_FOLDERS[name])
    for folder in folders:
        names = ((NAME.fullmatch(file.stem), file) for file in (folder / "region").glob("*.mca"))
        if files := {(int(found[1]), int(found[2])): file for found, file in names if found}:
            return files
    return {}


class Listing:
    """The files that reach into an area which has a centre."""

    def __init__(self, path: Path, area: Area, data: bytes | None = None) -> None:
        """`data` stands for the content of a single region file."""
        assert area.centre
        self._path, self._area, self._data = path, area, None if is_save(path) else data
        self._middle = np.array([area.centre[0], area.centre[-1]], np.int64)
        self._radius = min(area.radius, RADIUS_LIMIT)
        self._all_files = region_files(path, area.dimension)
        places = np.array([*self._all_files], np.int64).reshape(-1, 2)
        near = map(tuple, places[self._reach(places, 512)].tolist())
        self.regions = Regions(
            {place: self._all_files[place] for place in sorted(near)}, self._data
        )
        self.problems: list[str] = []

    def _reach(self, places: np.ndarray, side: int) -> np.ndarray:
        """Whether squares of a side reach into the area."""
        low = side * places - self._middle
        return np.asarray(((low < self._radius) & (low + side > -self._radius)).all(axis=1))

    @property
    def state(self) -> bytes:
        """A key that changes whenever one of the files does."""
        statuses: list[object] = [
            self._path,
            self._area,
            np.frombuffer(self._data or b"", np.uint8),
        ]
        for file in () if self._data else self.regions.paths.values():
            with suppress(OSError):
                statuses.append(f"{file} {(status := file.stat()).st_mtime_ns} {status.st_size}")
        return fingerprint(statuses)

    def chunks(self) -> np.ndarray:
        """The (n, 2) x and z of the chunks in the area. There is at least one."""
        area, parts = self._area, [np.empty((0, 2), np.int64)]
        require(self._all_files, f'its dimension "{area.dimension}" has no region files')
        for place, file in self.regions.paths.items():
            try:
                parts.append(self.regions.chunks_in(place))
            except VoxlumeError as error:
                if not is_save(self._path):
                    raise
                self.problems.append(f"{file} cannot be read: {error}")
        is_near = self._reach(chunks := np.concatenate(parts), 16)
        is_cut = not is_near.all() or len(self.regions.paths) < len(self._all_files)
        x, z = self._middle.tolist()
        within = f"within {self._radius:,} blocks of x = {x}, z = {z}"
        require(is_near.any(), "it has no chunks" + f" {within}" * is_cut)
        if is_cut and area.radius in (DEFAULT_RADIUS, RADIUS_LIMIT):
            self.problems.append(f"{self._path.parent.name} is larger, and is read only {within}")
        return chunks[is_near]


def _spawn_point(path: Path) -> np.ndarray:
    require(not (path.parent / "db").is_dir() or (path.parent / "region").is_dir(), BEDROCK)
    tags = read_document(path)
    require(level := tags.child(1, "Data"), "it is not the level.dat of a save")
    require(tags.number(tags.child(level, "DataVersion")) >= FIRST_VERSION, TOO_OLD)
    if tags.lengths(row := tags.child(level, "spawn", "pos"), 4) == 3:
        return tags.arrays(row, ">i4", 3)[0, ::2]
    return tags.numbers(np.array([tags.child(level, f"Spawn{axis}") for axis in "XZ"], np.int32))


def centred(path: Path, area: Area) -> Area:
    """Gives an area all of its centre: on the ground, and if it has none, near the spawn point."""
    if area.centre and len(area.centre) == 3:
        return area
    spawn = _spawn_point(path) if is_save(path) else None
    if area.centre:
        wanted = np.array(area.centre, np.int64)
        listing = Listing(path, area)
    else:  # A spawn point may lie in the void, or in another dimension.
        places = np.array([*region_files(path, area.dimension)] or [(0, 0)], np.int64)
        wanted = 512 * places[0] + 256 if spawn is None else spawn.clip(-(2**31), 2**31)
        nearest = places[np.abs(places - wanted // 512).max(axis=1).argmin()]
        middle = tuple(np.clip(wanted, 512 * nearest, 512 * nearest + 511).tolist())
        listing = Listing(path, replace(area, centre=middle, radius=DEFAULT_RADIUS))
    chunks = listing.chunks()
    library = library_of(())
    reader = ChunkReader(library, library.number_of_state)

    def tops_of(group: list[Place]) -> dict[Place, tuple[int, int]]:
        return reader.read(listing.regions.read(group)[0]).tops(library)

    if spawn is None and not area.centre:  # Most of a region's chunks may be unfinished.
        finished = [*tops_of([(x, z) for x, z in chunks[:: len(chunks) // 61 + 1].tolist()])]
        wanted = 16 * np.median(finished or chunks, axis=0).astype(np.int64)
    chunks = chunks[np.argsort(np.abs(chunks - wanted // 16).max(axis=1), kind="stable")]
    place, height = chunks[0], _SEA_LEVEL
    for group in grouped(chunks[:1024], 2).values():
        if tops := tops_of(group):
            place = next(np.array(chunk, np.int64) for chunk in group if chunk in tops)
            height = tops[int(place[0]), int(place[1])][0]
            break
    x, z = (wanted if area.centre else np.clip(wanted, 16 * place, 16 * place + 15)).tolist()
    return replace(area, centre=(x, height, z))
