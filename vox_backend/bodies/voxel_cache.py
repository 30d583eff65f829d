"""The meshes, coverage and voxels of bodies, kept by content for as long as a plan needs them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import count, groupby

from ..base.progress import report
from ..description.scene import Body, measure_together
from ..description.settings import VoxelSettings
from ..motion.attach import Attacher
from ..shading.library import ShaderLibrary
from ..structures.dag import dag_bytes_per_voxel
from ..voxelizer.uploaded_mesh import UploadedMesh, upload_meshes
from .body_voxels import BodyCoverage, BodyVoxels, voxelize_bodies
from .budget import Budget, plan_budgets
from .plan import Plan, plan_tasks
from .streamed_body import StreamedBody
from .tasks import VoxelizeTask

_BATCH_BYTES = 64 << 20
"""A batch is large enough to hide the cost of Python and of launches, yet keeps peak memory low."""


class VoxelCache:
    """The cache of bodies' voxels. Its dictionaries are by voxel key, unless they say otherwise."""

    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._attacher = library, Attacher()
        self._bodies: dict[bytes, Body] = {}
        self._meshes: dict[bytes, UploadedMesh] = {}
        """The bodies and the meshes are by digest."""
        self._coverages: dict[bytes, BodyCoverage] = {}
        """By coverage key."""
        self._budgets: dict[bytes, Budget] = {}
        self.voxels: dict[bytes, BodyVoxels | StreamedBody] = {}
        self.object_ids: dict[bytes, int] = {}
        """Each task's index in the object table. Its voxels store that, so it must not change."""
        self._nbytes: int | None = None
        """None once voxels have come or gone, as counting them visits every body."""

    @property
    def nbytes(self) -> int:
        if self._nbytes is None:
            bodies = [*self.voxels.values()]
            bodies += [p for v in bodies if isinstance(v, BodyVoxels) for p in v.by_bone.values()]
            self._nbytes = sum(body.packed.nbytes for body in bodies if body.packed)
            self._nbytes += sum(coverage.nbytes for coverage in self._coverages.values())
        return self._nbytes

    def plan(self, bodies: Sequence[Body], settings: VoxelSettings, last: Plan) -> Plan:
        # An equal body from the last update has its bounds already.
        bodies = [body if body.is_small else self._bodies.get(body.digest, body) for body in bodies]
        self._bodies = {body.digest: body for body in bodies if not body.is_small}
        measure_together(bodies)
        loose, attached = self._attacher.attach(bodies, settings)
        meshes = (body.mesh for body in (*loose, *(item.body for item in attached)))
        new = {mesh.digest: mesh for mesh in meshes if mesh.digest not in self._meshes}
        uploaded = upload_meshes(self._library.pool.device, list(new.values()))
        self._meshes |= zip(new, uploaded, strict=True)
        return plan_tasks(loose, attached, settings, self._meshes, last)

    def of(self, key: bytes, bone: int | None) -> BodyVoxels | StreamedBody:
        """A task's voxels, or one bone's share of them."""
        voxels = self.voxels[key]
        if bone is None:
            return voxels
        assert isinstance(voxels, BodyVoxels)
        return voxels.by_bone.get(bone) or BodyVoxels()

    def admit(self, plan: Plan, settings: VoxelSettings) -> None:
        """Refuses a plan that is too large."""
        others = [mesh.cost for mesh in plan.real_meshes]
        tasks, measure = list(plan.tasks.values()), partial(self._measure_dag, settings=settings)
        self._budgets |= plan_budgets(tasks, settings, self._budgets, others, measure)

    def _measure_dag(self, tasks: Sequence[VoxelizeTask], settings: VoxelSettings) -> float:
        report("Measuring the DAG", 0)
        sources, ids = [], {task.voxel_key: number for number, task in enumerate(tasks)}
        with ExitStack() as cleanup:
            for task in tasks:
                body = StreamedBody(task, self._library, settings, ids)
                for block in body.blocks:
                    cleanup.callback(block.release)
                sources += body.sources()
            return dag_bytes_per_voxel(self._library.pool, sources)

    def estimated_bytes(self, keys: Iterable[bytes]) -> float:
        return sum(self._budgets[key].cost.size for key in keys)

    def voxelize(self, plan: Plan, settings: VoxelSettings) -> tuple[str, ...]:
        """Makes the plan's missing voxels. Returns the names of those bodies."""
        new = [task for key, task in plan.tasks.items() if key not in self.voxels]
        taken = set(self.object_ids.values())
        unnamed = [task.voxel_key for task in new if task.voxel_key not in self.object_ids]
        self.object_ids |= zip(unnamed, (n for n in count() if n not in taken), strict=False)
        total, done = self.estimated_bytes(task.voxel_key for task in new), 0.0
        for tasks in self._batches(new, min(_BATCH_BYTES, settings.memory_limit_mb * 2**18)):
            others = f" and {len(tasks) - 1:,} more" * (len(tasks) > 1)
            report(f"Voxelizing {tasks[0].body.name}{others}", done / (total or 1))
            shared, self._nbytes = (self._library, settings), None
            if self._is_streamed(tasks[0]):
                for task in tasks:
                    self.voxels[task.voxel_key] = StreamedBody(task, *shared, self.object_ids)
            else:
                for task, voxels in voxelize_bodies(
                    tasks, *shared, self._coverages, self.object_ids
                ):
                    self.voxels[task.voxel_key] = voxels
            done += self.estimated_bytes(task.voxel_key for task in tasks)
        return tuple(dict.fromkeys(task.body.name for task in new))

    def _is_streamed(self, task: VoxelizeTask) -> bool:
        return self._budgets[task.voxel_key].is_streamed and bool(task.parts)

    def _batches(self, tasks: Sequence[VoxelizeTask], limit: float) -> Iterator[list[VoxelizeTask]]:
        """Yields batches of tasks that need the same steps."""

        def steps(task: VoxelizeTask) -> tuple[bool, ...]:
            return self._is_streamed(task), task.coverage_key in self._coverages, task.has_programs

        by_task = {task: steps(task) for task in tasks}
        for _, alike in groupby(sorted(tasks, key=by_task.__getitem__), by_task.__getitem__):
            batch: list[VoxelizeTask] = []
            room = limit
            for task in alike:
                size = self._budgets[task.voxel_key].cost.size
                if batch and size > room:
                    yield batch
                    batch, room = [], limit
                batch.append(task)
                room -= size
            yield batch

    def keep_only(self, *plans: Plan) -> None:
        tasks = {key: task for plan in plans for key, task in plan.tasks.items()}
        self._nbytes = None
        for key in self.voxels.keys() - tasks.keys():
            for block in self.voxels.pop(key).blocks:
                block.release()
        self._budgets = {key: self._budgets[key] for key in tasks}
        self.object_ids = {key: n for key, n in self.object_ids.items() if key in tasks}
        keys = {task.coverage_key for task in tasks.values()}
        self._coverages = {key: kept for key, kept in self._coverages.items() if key in keys}
        digests = {task.body.mesh.digest for task in tasks.values()}
        digests |= {mesh.body.mesh.digest for plan in plans for mesh in plan.real_meshes}
        digests |= {item.body.mesh.digest for plan in plans for item in plan.attached}
        self._meshes = {key: mesh for key, mesh in self._meshes.items() if key in digests}
