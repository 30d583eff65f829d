"""Formats the results of `info` as text or JSON."""

import json
from typing import Any

from vox_backend.scene.statistics import Statistics


def as_text(facts: dict[str, Any], statistics: Statistics | None) -> str:
    def spelled(value: Any) -> str:
        if isinstance(value, list):
            return " x ".join(map(str, value))
        return f"{value:.4g}" if isinstance(value, float) else f"{value:,}"

    rows: list[tuple[str, ...]] = [
        (key.replace("_", " ").capitalize(), spelled(v)) for key, v in facts.items()
    ]
    tables = [rows, *(statistics.tables() if statistics else ())]
    return "\n\n".join(
        # Not every console can print a superscript.
        "\n".join(
            f"{row[0].replace('³', '^3'):<14}" + "".join(f"{v:>18}" for v in row[1:])
            for row in table
        )
        for table in tables
    )


def as_json(facts: dict[str, Any], statistics: Statistics | None) -> str:
    if statistics:
        names = "geometry_bytes", "attribute_bytes"
        dag_bytes = statistics.geometry_bytes, statistics.attribute_bytes
        facts = facts | {
            "octree": dict(zip(names, statistics.octree_bytes, strict=True)),
            "dag": dict(zip(names, dag_bytes, strict=True)),
            "levels": [
                {"width": 4**number, "octree_nodes": level.nodes, "dag_nodes": level.stored_nodes}
                for number, level in enumerate(statistics.levels, start=1)
            ],
        }
    return json.dumps(facts, indent=1)
