"""A whole frame of the turning bunny, sync included, beside Remesh Blocks with Cycles."""

import bpy
import numpy as np

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, with_added_memory
from .harness.builds import without_avx512
from .harness.report import Report

_OURS, _BLOCKS, _PLAIN = "Voxlume", "Remesh Blocks with Cycles", "Cycles on the plain mesh"


@without_avx512()
def render_frame(way: str) -> tuple[int, tuple[float, float, np.ndarray]]:
    scenes.warm_up(engine := "VOXLUME" if way == _OURS else "CYCLES")
    b_scene = scenes.turning_bunny()
    b_scene.voxlume.max_bounces = b_scene.cycles.max_bounces = 3
    b_scene.frame_set(7)
    if way == _BLOCKS:
        scenes.add_remesh_blocks(bpy.data.objects["Bunny"], 9)
        bpy.data.objects["Bunny"].modifiers[0].show_viewport = False  # Evaluated once a frame.
    b_scene.render.engine, b_scene.cycles.samples, b_scene.voxlume.samples = engine, 1, 1
    memory, _ = with_added_memory(bpy.ops.render.render)
    return memory, scenes.time_and_noise(b_scene, engine)


def run(report: Report) -> None:
    results = {way: in_own_process(render_frame, way) for way in (_OURS, _BLOCKS, _PLAIN)}
    peer_memory, (peer_seconds, peer_noise, reference) = results[_BLOCKS]
    report.table("", "Time", "Speed", "Noise", "Added memory", "Image apart")
    for way, (memory, (seconds, noise, image)) in results.items():
        difference = scenes.require_alike(image, reference, 0.05)
        report.row(
            way,
            f"{seconds:.1f} s",
            f"{peer_seconds / seconds:.1f}×",
            f"{noise:.4f}, {noise / peer_noise:.0%}",
            f"{memory >> 20} MB, {memory / peer_memory:.0%}",
            f"{difference:.1%}",
        )
    times = [seconds for _, (seconds, _, _) in results.values()]
    report.chart("Seconds for a frame", list(results), {"Time": times})
    report.headline("A whole animated frame", f"{times[1] / times[0]:.1f}× {_BLOCKS}")
