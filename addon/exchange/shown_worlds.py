"""A voxel object's worlds with the colours and surface parameters of a render, for saving."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vox_backend.devices.cpu import host
from vox_backend.voxels.attributes import MATERIAL_SHIFT, NO_NORMAL, material_indices
from vox_backend.worlds.nodes import COLOR, find
from vox_backend.worlds.restyled import Recolored, Restyled

from ..nodes.images import Images
from ..nodes.shaders import read_material
from ..settings.resolved import palette_image
from ..sync.voxel_objects import Styler
from ..worlds import faces
from ..worlds.materials import made_finish, surface_parameter_keys, surface_parameters
from ..worlds.objects import PlacedWorld
from ..worlds.parts import PartFinder
from ..worlds.pieces import Layout
from .extraction import Shots


@dataclass(frozen=True)
class ShownWorlds:
    placed: list[PlacedWorld]
    hides_own_colors: bool
    """Whether a user's material or the scene's palette hides colours that a file would lose."""
    palette: Callable[[], np.ndarray | None] = lambda: None

    @staticmethod
    def of(
        context: Any, layout: Layout, warn: Callable[[str], None], *, keeps_own_colors: bool
    ) -> "ShownWorlds":
        """Reads the active object's worlds. With `keeps_own_colors`, only its palette applies."""
        b_object, b_scene = context.object, context.scene
        b_slots = [b_slot.material for b_slot in b_object.material_slots]
        b_generated = [b if made_finish(b) is not None else None for b in b_slots]
        images, find_part = Images(unload=True), PartFinder(b_object.data)

        def styled(b_materials: list[Any], b_override: Any, warn: Callable[[str], None]) -> Any:
            styler = Styler(lambda b: read_material(b, images)[0], warn, b_override, {}, True)
            placed = []
            for piece in layout.pieces:
                world: Any = piece.world(b_part := find_part(piece.token))
                world = world if world.edits else world.source
                world = styler.styled(world, piece, b_materials, bool(b_part and b_part.is_exact))
                placed.append(PlacedWorld(world, piece.matrix))
            return placed

        stored = styled(b_generated, None, warn)
        if keeps_own_colors:
            return ShownWorlds(stored, False)
        shown = styled(b_slots, context.view_layer.material_override, warn)
        if b_scene.voxlume.palette == "COUNT" or palette_image(b_scene):
            shots = Shots(context, b_objects=[b_object], takes_hidden=True)
            return ShownWorlds(shown, True, lambda: shots.palette(host()))
        return ShownWorlds(
            shown, [p.world.digest for p in shown] != [p.world.digest for p in stored]
        )

    def finished(self) -> list[PlacedWorld]:
        """Returns the worlds with the scene's palette applied. It touches no Blender data."""
        if (table := self.palette()) is None:
            return self.placed
        return [PlacedWorld(Recolored(item.world, table), item.matrix) for item in self.placed]

    def restyle_faces(self, b_mesh: Any, layout: Layout) -> None:
        """Tells the faces of their voxels' new looks, so that those keep their materials."""
        looks = faces.read_looks(b_mesh)
        for piece, item in zip(layout.pieces, self.placed, strict=True):
            if isinstance(world := item.world, Restyled):
                keys = surface_parameter_keys(surface_parameters(world.materials))
                known, records = np.unique(keys[: len(world.source.materials)], return_index=True)
                is_known, which = find(known, piece.looks.finishes)
                indices = piece.faces[is_known]
                old = records[which] << MATERIAL_SHIFT | NO_NORMAL | looks.colors[indices]
                new = world.restyled(old.astype(np.uint64))
                looks.colors[indices] = new & COLOR
                looks.finishes[indices] = keys[material_indices(new)]
        faces.write_looks(b_mesh, looks)
