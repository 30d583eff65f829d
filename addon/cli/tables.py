"""A build's statistics, for people and for programs."""

import json

from vox_backend.scene.statistics import Statistics


def as_text(statistics: Statistics) -> str:
    lines = [f"{statistics.voxel_count:,} voxels of size {statistics.voxel_size:.4g}"]
    for table in statistics.tables():
        lines.append("")
        for name, *values in table:
            # Not every console can print a superscript.
            lines.append(f"{name.replace('³', '^3'):<14}" + "".join(f"{v:>16}" for v in values))
    return "\n".join(lines)


def as_json(statistics: Statistics) -> str:
    names = "geometry_bytes", "attribute_bytes"
    own = statistics.geometry_bytes, statistics.attribute_bytes
    content = {
        "voxels": statistics.voxel_count,
        "voxel_size": statistics.voxel_size,
        "octree": dict(zip(names, statistics.octree_bytes, strict=True)),
        "dag": dict(zip(names, own, strict=True)),
        "levels": [
            {"width": 4**number, "octree_nodes": level.nodes, "dag_nodes": level.stored_nodes}
            for number, level in enumerate(statistics.levels, start=1)
        ],
    }
    return json.dumps(content, indent=1)
