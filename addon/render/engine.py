"""The render engine: Blender's callbacks, each handed on to a final render or a viewport."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import bpy

from vox_backend.base.errors import Cancelled, describe

from ..settings.scene import ENGINE_ID
from ..timeline import as_rendered
from . import final, passes, stopping, thumbnail, write_flag
from .viewport import Viewport


class VoxlumeEngine(bpy.types.RenderEngine):
    bl_idname = ENGINE_ID
    bl_label = "Voxlume"
    bl_use_eevee_viewport = True
    bl_use_preview = True
    bl_use_shading_nodes_custom = False

    # Blender may run __init__ twice, so state starts from these.
    _render: Callable[[], None] | None = None
    _viewport: Viewport | None = None

    def update_render_passes(self, scene: Any = None, renderlayer: Any = None) -> None:
        passes.declare(self, scene, renderlayer)

    def update(self, _data: Any, depsgraph: Any) -> None:
        self._render = None
        if self.is_preview:
            with stopping.previewing(), self._reporting_errors():
                self._render = thumbnail.capture(self, depsgraph)
            return
        if as_rendered.pass_on(self, depsgraph):
            return
        stopping.note_frame()
        write_flag.note_render()
        with self._reporting_errors():
            self._render = partial(final.render, self, final.capture(self, depsgraph))

    def render(self, _depsgraph: Any) -> None:
        render, self._render = self._render, None
        if render:
            with (
                stopping.previewing() if self.is_preview else stopping.heeding(),
                self._reporting_errors(),
            ):
                render()
        if cause := stopping.cause():  # Only an error keeps Blender from saving, and going on.
            self.report({"ERROR"}, f"Voxlume: {cause}")

    def view_update(self, context: Any, depsgraph: Any) -> None:
        self._viewport = self._viewport or Viewport(self)
        self._viewport.sync(context, depsgraph)

    def view_draw(self, context: Any, depsgraph: Any) -> None:
        if self._viewport:
            self._viewport.draw(self, context, depsgraph)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """An exception that reached Blender would leave an empty image and the word FINISHED."""
        try:
            yield
        except Cancelled:
            pass
        except KeyboardInterrupt:
            self.report({"ERROR"}, "Voxlume: the render was interrupted")
        except Exception as error:
            self.report({"ERROR"}, f"Voxlume: {describe(error)}")
