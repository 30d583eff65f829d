"""Simulates fire, and saves Voxlume's image and Cycles' into a folder. It needs a process alone.

In the bpy wheels, Mantaflow's classes have lost their bases, so that the solver cannot step, and
freeing it aborts. This gives them back, and ends without freeing anything.
"""

import ctypes
import os
import sys
from importlib import import_module
from pathlib import Path

import numpy as np

import voxlume
from scripts.fixtures.scenes import new_scene
from tests.support.blender import add_box, both_engines, look
from voxlume.demo.kit import volume_material

manta, orders = import_module("manta"), []
for name, base in (
    ("LevelsetGrid", "Grid_Real"),
    ("MACGrid", "Grid_Vec3"),
    ("FlagGrid", "Grid_int"),
):
    cls = getattr(manta, name)
    if not issubclass(cls, getattr(manta, base)):
        words = (ctypes.c_void_p * 64).from_address(id(cls))
        orders.append((cls, getattr(manta, base), object))
        words[list(words).index(id(cls.__mro__))] = id(orders[-1])
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(cls))

voxlume.register()
scene, folder = new_scene(), Path(sys.argv[1])
scene.render.resolution_x, scene.render.resolution_y, scene.render.film_transparent = 96, 64, True
scene.voxlume.max_bounces = scene.cycles.volume_bounces = 0
look((4, -6, 3))
source = add_box("Source", (-0.2, -0.7, -0.7), (1.3, 0.3, 0.3))
source.hide_render = True
source.modifiers.new("Flow", "FLUID").fluid_type = "FLOW"
flow = source.modifiers[0].flow_settings
flow.flow_type, flow.flow_behavior, flow.volume_density = "BOTH", "INFLOW", 1
fire = volume_material("Volume", Density=3, Blackbody_Intensity=1, Color_Attribute="color")
domain = add_box("Domain", (-2, -1.5, -1), (2, 1.5, 2.5), fire)
domain.modifiers.new("Domain", "FLUID").fluid_type = "DOMAIN"
settings = domain.modifiers[0].domain_settings
# We blend the glow of the cells, and Cycles their heat. The gap falls with their size.
settings.resolution_max, settings.cache_directory = 64, str(folder)
settings.use_adaptive_domain = sys.argv[2] == "adaptive"
for frame in range(1, 7):
    scene.frame_set(frame)
np.save(folder / "pair.npy", both_engines(samples=256))
os._exit(0)
