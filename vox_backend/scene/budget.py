"""Refuses a scene that is too large, and decides which bodies are voxelized piece by piece."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..errors import MemoryLimitError
from ..structures.placements import PLACEMENT_LIMIT
from ..voxelizer.estimate import Cost, check_memory
from .description import VoxelSettings
from .jobs import Job

_WHOLE_BYTES = 256 << 20
"""For bodies whose voxels a DAG keeps unmerged too, which makes its next build quicker."""


@dataclass(frozen=True)
class Budget:
    cost: Cost
    is_streamed: bool = False


def check_instances(counts: Sequence[tuple[int, str]]) -> None:
    """For each model: how often it is placed, and its name."""
    if (total := sum(count for count, _ in counts)) > PLACEMENT_LIMIT:
        raise MemoryLimitError(
            f'There are {total:,} instances, most of them of "{max(counts)[1]}", and the limit is '
            f"{PLACEMENT_LIMIT:,}"
        )


def plan_budgets(
    jobs: Sequence[Job], settings: VoxelSettings, known: Mapping[bytes, Budget]
) -> dict[bytes, Budget]:
    """By signature. The `known` ones stay as they are."""
    budgets = {job.signature: known[job.signature] for job in jobs if job.signature in known}
    costs = {job: job.cost() for job in jobs if job.signature not in known}
    room = min(_WHOLE_BYTES, settings.memory_limit_mb * 2**20 / 4)
    room -= sum(budget.cost.at(1) for budget in budgets.values() if not budget.is_streamed)
    for job, cost in sorted(costs.items(), key=lambda item: item[1].at(1)):
        room -= cost.at(1)
        is_streamed = settings.structure == "dag" and room < 0 and not (job.glows or job.is_filled)
        budgets[job.signature] = Budget(
            job.streamed_cost(settings) if is_streamed else cost, is_streamed
        )
    planned = [budget.cost for budget in budgets.values()]
    check_memory(planned, settings.voxel_size, settings.memory_limit_mb)
    for job in costs:
        job.placed.check_range()
    return budgets
