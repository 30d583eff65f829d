from unittest.mock import patch

from tests.support.shapes import body, box, moved
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.description.style import Shatter
from vox_backend.free import effects


def test_equal_models_are_voxelized_once_and_their_flights_planned_once(device):
    maker, crate = effects.Effects(device), box(0, 3)
    with (
        patch.object(effects, "flatten", wraps=effects.flatten) as flatten,
        patch.object(effects, "Flights", wraps=effects.Flights) as flights,
    ):
        for share in (0.1, 0.2):
            options = {"own_grid": True, "shatter": Shatter(share)}
            twins = tuple(body("crate", crate, None, moved(x), **options) for x in (0, 9))
            freed = maker.applied(Scene(twins), VoxelSettings(1.0)).voxel_objects
            assert [len(item.matrices) for item in freed] == [27, 27]
    assert (flatten.call_count, flights.call_count) == (1, 1)
