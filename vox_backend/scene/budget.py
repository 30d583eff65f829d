"""Refuses a scene that is too large, and decides which bodies are voxelized piece by piece."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..description.settings import VoxelSettings
from ..errors import MemoryLimitError
from ..structures.instances import INSTANCE_LIMIT
from ..voxelizer.estimate import Cost, check_memory
from .tasks import VoxelizeTask

_WHOLE_BYTES = 256 << 20
"""For bodies whose voxels a DAG keeps unmerged too, which makes its next build quicker."""


@dataclass(frozen=True)
class Budget:
    cost: Cost
    is_streamed: bool = False


def check_instances(counts: Sequence[tuple[int, str]]) -> None:
    """For each model: how often it is placed, and its name."""
    if (total := sum(count for count, _ in counts)) > INSTANCE_LIMIT:
        raise MemoryLimitError(
            f'There are {total:,} instances, most of them of "{max(counts)[1]}", and the limit is '
            f"{INSTANCE_LIMIT:,}"
        )


def plan_budgets(
    tasks: Sequence[VoxelizeTask], settings: VoxelSettings, known: Mapping[bytes, Budget]
) -> dict[bytes, Budget]:
    """By voxel key. The `known` ones stay as they are."""
    budgets = {task.voxel_key: known[task.voxel_key] for task in tasks if task.voxel_key in known}
    costs = {task: task.cost() for task in tasks if task.voxel_key not in known}
    room = min(_WHOLE_BYTES, settings.memory_limit_mb * 2**20 / 4)
    room -= sum(budget.cost.at(1) for budget in budgets.values() if not budget.is_streamed)
    for task, cost in sorted(costs.items(), key=lambda item: item[1].at(1)):
        room -= cost.at(1)
        is_streamed = (
            settings.structure == "dag" and room < 0 and not (task.glows or task.is_filled)
        )
        budgets[task.voxel_key] = Budget(
            task.streamed_cost(settings) if is_streamed else cost, is_streamed
        )
    planned = [budget.cost for budget in budgets.values()]
    check_memory(planned, settings.voxel_size, settings.memory_limit_mb)
    for task in costs:
        task.placed.check_range()
    return budgets
