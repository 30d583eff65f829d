"""Refuses a scene that is too large, and decides which bodies are voxelized piece by piece."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ..base.errors import MemoryLimitError
from ..description.expression import walk
from ..description.scene import Scene
from ..description.settings import VoxelSettings
from ..structures.instances import INSTANCE_LIMIT
from ..structures.intern import MOST_TABLE_BYTES
from ..voxelizer.estimate import (
    VOXEL_LIMIT,
    Cost,
    check_memory,
    costs_of,
    dag_cost_of,
    with_voxel_bytes,
)
from ..voxelizer.placed_mesh import MeshBatch
from .tasks import VoxelizeTask

_WHOLE_BYTES = 256 << 20
"""The room for bodies whose voxels a DAG also keeps unmerged, so that its next build is quicker."""
_TABLE_SHARE = 0.6  # Of a DAG's bytes, for finding equal records while it is built.


@dataclass(frozen=True)
class Budget:
    cost: Cost
    is_streamed: bool = False


def check_instances(counts: Sequence[tuple[int, str]]) -> None:
    """Refuses too many instances. `counts` has each structure's instance count and name."""
    if (total := sum(count for count, _ in counts)) > INSTANCE_LIMIT:
        raise MemoryLimitError(
            f'There are {total:,} instances, most of them of "{max(counts)[1]}", and the limit is '
            f"{INSTANCE_LIMIT:,}"
        )


def check_images(scene: Scene, voxel_bytes: float, memory_limit_mb: float) -> None:
    """Refuses images that exceed the memory limit, before any upload or deferred read."""
    materials = {material for body in scene.bodies for material in body.materials}
    parts = (*walk(scene.sky), *(part for material in materials for part in material.parts))
    textures = (part.parameters[0] for part in parts if part.operation == "image")
    images = {image.digest: image for image in textures}.values()
    size = sum(image.nbytes for image in images)
    if size and size + voxel_bytes > memory_limit_mb * 2**20:
        largest = max(images, key=lambda image: image.nbytes)
        voxels = f" and the voxels {voxel_bytes / 2**20:,.0f} MB" * (voxel_bytes > 0)
        raise MemoryLimitError(
            f"The images need {size / 2**20:,.0f} MB{voxels}, "
            f'and the memory limit is {memory_limit_mb:,.0f} MB. The largest is "{largest.name}". '
            "Raise the limit, or scale images down"
        )


def plan_budgets(
    tasks: Sequence[VoxelizeTask],
    settings: VoxelSettings,
    known: Mapping[bytes, Budget],
    others: Sequence[Cost],
    measure_dag: Callable[[Sequence[VoxelizeTask]], float],
) -> dict[bytes, Budget]:
    """Returns budgets by voxel key, and keeps the `known`. `measure_dag` gives bytes per voxel."""
    budgets = {task.voxel_key: known[task.voxel_key] for task in tasks if task.voxel_key in known}
    new = [task for task in tasks if task.voxel_key not in known]
    room = min(_WHOLE_BYTES, settings.memory_limit_mb * 2**20 / 4)
    room -= sum(budget.cost.size for budget in budgets.values() if not budget.is_streamed)
    batch = MeshBatch([task.placed for task in new]) if new else None
    traits = {
        "solid": [task.is_filled or bool(task.joints) for task in new],
        "emits": [task.emits for task in new],
    }
    costs = costs_of(batch, **traits, painted=True) if batch else []
    for task, cost in sorted(zip(new, costs, strict=True), key=lambda item: item[1].size):
        room -= cost.size
        needs_all = task.emits or task.is_filled or task.reveal or task.joints
        is_streamed = settings.structure == "dag" and room < 0 and not needs_all
        if is_streamed:
            cost = dag_cost_of(
                task.placed, has_normals=settings.needs_normals, varies=task.has_programs
            )
        named_cost = Cost(
            task.body.name, cost.by_power, cost.surface_voxels, task.body.style.voxel_size
        )
        budgets[task.voxel_key] = Budget(named_cost, is_streamed)
    planned = [*(budget.cost for budget in budgets.values()), *others]
    streamed = [task for task in new if budgets[task.voxel_key].is_streamed and task.parts]
    if batch and streamed and _is_worth_measuring(planned, settings.memory_limit_mb * 2**20):
        batch.check_range()
        costs = _measured([budgets[t.voxel_key].cost for t in streamed], measure_dag(streamed))
        budgets |= {t.voxel_key: Budget(c, True) for t, c in zip(streamed, costs, strict=True)}
        planned = [*(budget.cost for budget in budgets.values()), *others]
    check_memory(planned, settings.voxel_size, settings.memory_limit_mb)
    if batch:
        batch.check_range()
    return budgets


def _is_worth_measuring(costs: Sequence[Cost], limit: float) -> bool:
    """Whether fitting the limit may depend on how well a DAG merges, which areas cannot tell."""
    return (
        sum(cost.by_power[0] for cost in costs) < limit < 2 * sum(cost.size for cost in costs)
        and sum(cost.surface_voxels for cost in costs) <= VOXEL_LIMIT
    )


def _measured(costs: Sequence[Cost], bytes_per_voxel: float) -> list[Cost]:
    size = bytes_per_voxel * sum(cost.surface_voxels for cost in costs)
    size += min(_TABLE_SHARE * size, MOST_TABLE_BYTES)
    guesses = [sum(cost.by_power[1:]) for cost in costs]
    scale = size / (sum(guesses) or 1)
    return [
        with_voxel_bytes(cost, scale * guess) for cost, guess in zip(costs, guesses, strict=True)
    ]
