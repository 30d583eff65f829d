"""Voxlume, a voxel render engine for Blender.

`register` and `unregister` are the public interface; everything else goes through `bpy`.
Nothing is imported until then, so that the command line can start without Blender.
"""

__all__ = ["register", "unregister"]


def register() -> None:
    from .bundled import use_own_wheels

    use_own_wheels()
    from . import registration

    registration.register()


def unregister() -> None:
    from . import registration

    registration.unregister()
