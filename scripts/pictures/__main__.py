"""Makes the named pictures of the manual again, or all."""

import argparse

import voxlume

from . import renders, screenshots, staged

_NAMES = (*renders.SCENES, *staged.PICTURES, "screenshots")

parser = argparse.ArgumentParser(prog="python -m scripts.pictures", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(_NAMES)}")
names = parser.parse_args().names or _NAMES
if unknown := set(names) - set(_NAMES):
    parser.error(f"there is no picture {unknown.pop()!r}; choose from {', '.join(_NAMES)}")
voxlume.register()
for name in names:
    if name in renders.SCENES:
        renders.render(name)
    elif name in staged.PICTURES:
        staged.PICTURES[name]()
    else:
        screenshots.follow_the_tutorial()
