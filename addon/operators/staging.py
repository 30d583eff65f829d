# mypy: disable-error-code="valid-type"
"""The operators that lead from a model to a finished picture."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, IntProperty, StringProperty

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import check_writable
from vox_backend.base.progress import Observer, observed_by

from ..staging import bloom
from ..staging.looks import LOOKS
from ..staging.shot import set_up_shot
from ..staging.sprites import SpriteOptions, Sprites, save_sheet
from ..worlds.paths import check_unread
from .mixins import InObjectMode, WritesFile, patterns
from .task import Task


class VOXLUME_OT_set_up_shot(InObjectMode, bpy.types.Operator):
    """Add a camera, a ground and light for the selection, in place of those added before"""

    bl_idname = "voxlume.set_up_shot"
    bl_label = "Set Up Shot"

    look: EnumProperty(
        name="Look", items=[(key, look.label, look.description) for key, look in LOOKS.items()]
    )
    view: EnumProperty(
        name="View",
        items=(
            ("PERSPECTIVE", "Perspective", "As a photograph"),
            ("ISOMETRIC", "Isometric", "From above a corner, with parallel edges"),
        ),
    )
    turntable: BoolProperty(
        name="Turntable", description="Go round the subject once in the frame range, as a loop"
    )

    @classmethod
    def description(cls, _context: Any, properties: Any) -> str:
        look = f"{LOOKS[properties.look].description}. " * properties.is_property_set("look")
        return f"{look}{cls.__doc__}"

    def execute(self, context: Any) -> set[str]:
        b_scene = context.scene
        try:
            with observed_by(Observer(on_warning=lambda text: self.report({"INFO"}, text))):
                set_up_shot(
                    context,
                    context.selected_objects,
                    range(b_scene.frame_start, b_scene.frame_end + 1),
                    self.look,
                    is_isometric=self.view == "ISOMETRIC",
                    turns=self.turntable,
                )
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        if LOOKS[self.look].bloom:
            bloom.show_in_viewports()
        if context.area and context.area.type == "VIEW_3D" and not bpy.app.background:
            b_space = context.space_data
            b_space.region_3d.view_perspective, b_space.shading.type = "CAMERA", "RENDERED"
        return {"FINISHED"}


class VOXLUME_OT_render_sprites(WritesFile, Task):
    """Save the selection as a sprite sheet, with a row for each direction and a JSON file"""

    bl_idname = "voxlume.render_sprites"
    bl_label = "Render Sprites"
    suffixes = (".png",)

    filter_glob: patterns(*suffixes)
    size: IntProperty(
        name="Size", description="Of each sprite", default=64, min=8, max=4096, subtype="PIXEL"
    )
    directions: IntProperty(
        name="Directions", description="The first is the front", default=8, min=1, max=360
    )
    colors: IntProperty(
        name="Colors",
        description="The most colours in the sheet, with the outline's. 0 is no limit",
        default=16,
        min=0,
        max=256,
    )
    actions: StringProperty(
        name="Actions",
        description="Names with commas between, each for rows of its own. Without any, the "
        "scene's frames are taken",
    )
    view: EnumProperty(
        name="View",
        items=(
            ("ISOMETRIC", "Isometric", "From 30 degrees above, for tiles twice as wide as high"),
            ("SIDE", "Side", "Level, as in a platform game"),
            ("TOP_DOWN", "Top Down", "From 55 degrees above"),
        ),
    )
    outline: IntProperty(
        name="Outline",
        description="The width of a line in the scene's outline colour",
        default=1,
        min=0,
        max=16,
        subtype="PIXEL",
    )

    def prepare(self, context: Any) -> Callable[[], Any]:
        names = [*filter(None, map(str.strip, self.actions.split(",")))]
        if self.actions in bpy.data.actions:  # Its name may have a comma.
            names = [self.actions]
        options = SpriteOptions(
            self.size, self.directions, self.colors, names, self.view, self.outline
        )
        self._path = self.target_path(context)
        check_unread(paths := [self._path, self._path.with_suffix(".json")])
        b_objects = [b for b in context.selected_objects if b.type not in ("CAMERA", "LIGHT")]
        sprites = Sprites(context, b_objects, options)
        check_writable(paths)
        return sprites.render

    def finish(self, context: Any, result: Any) -> None:
        save_sheet(result, self._path)
        self.report({"INFO"}, f"Saved {self._path}")


CLASSES = (VOXLUME_OT_set_up_shot, VOXLUME_OT_render_sprites)
