"""Run by test_other_pythons.py on real CuPy: the doctor's checks, and what a frame compiles."""

import cupy
import numpy as np

import vox_backend as vb
from tests.support.rooms import built
from tests.support.shapes import body, box, camera_above, material, render, sphere
from tests.support.worlds import SUN
from vox_backend.description.expression import ONE
from vox_backend.description.scene import Scene
from vox_backend.render.interactive import InteractiveView
from vox_backend.render.reprojection import Picture
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.diagnosis import diagnose, with_benchmark
from vox_backend.runtime.selection import get_device, on_device

program, sources = cupy.cuda.compiler._NVRTCProgram, []
compile_program, accelerators = program.compile, cupy._core.get_reduction_accelerators()
program.compile = lambda self, *rest: sources.append(self.src) or compile_program(self, *rest)

found = with_benchmark(diagnose())
print(found.text())
assert (found.device, found.is_sound) == ("CUDA (stand-in)", True)
bodies = body("ball", sphere(4), solid=True), body("lamp", box(4, 6), material(emission=3))
for structure in ("octree", "dag", "brickmap"):
    ours, theirs = (
        on_device(
            lambda device, structure=structure: render(
                device,
                Scene(bodies, (SUN,)),
                camera_above(20, 7, 12),
                build={"structure": structure},
                samples=1,
            ),
            choice,
            None,
        )
        for choice in ("cuda", "cpu")
    )
    assert theirs.std() > 0.1
    assert np.isclose(ours, theirs, atol=1e-3).mean() > 0.98
    tree = vb.build(vb.Voxels.from_coords([(0, 0, 0), (9, 9, 9)], (1, 2, 3)), structure)
    assert tree.trace([(0.5, 0.5, -2)], [(0, 0, 1)]).distance[0] == 2


def with_cached_light(device):
    """A final picture, and then an interactive frame of an edit."""
    voxels, camera = built(device, scene := Scene(bodies, (SUN,), ONE)), camera_above(20, 7, 12)
    live, how = InteractiveView(device, scene), RenderSettings(samples=4, noise_threshold=0.05)
    (tracer := live.fresh_tracer(voxels.scene, camera, how)).add_samples(4)
    live.follow(Scene(bodies, (SUN,), ONE))
    shown = Picture(tracer.film.read(), camera)
    return shown.pixels, live.frame(voxels.scene, camera, how, shown, 2)


ours, theirs = (np.array(on_device(with_cached_light, choice, None)) for choice in ("cuda", "cpu"))
assert np.abs(ours - theirs).mean() < 0.02 * theirs.mean()
assert get_device().name == found.device
assert len(sources) > 20
assert not [source for source in sources if "cub::" in source]
assert cupy._core.get_reduction_accelerators() == accelerators
