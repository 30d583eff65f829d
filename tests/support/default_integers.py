"""Finds each array whose type is NumPy's default integer, which has only 32 bits on Windows.

The product's modules are compiled with a check round every call, and in the slow tests, round
every operator. It notes where 64-bit integers come out though none went in and none were asked for.
"""

import ast
import builtins
import linecache
import re
import sys
from importlib.machinery import SourceFileLoader

import numpy as np

found = set()
"""As "file:line:column"."""

_PACKAGES = ("vox_backend", "voxlume")
# These give indices, which are as wide as a pointer on every system.
_INDEXING = re.compile(
    "arg.*|bincount|count_nonzero|(flat)?nonzero|lexsort|(un)?ravel_.*index|searchsorted"
)
_ANY_WIDTH = "# Any width will do"
_METHODS = ("astype", "cumprod", "cumsum", "prod", "sum", "view")
_WIDE = np.dtype(np.int64), np.dtype(np.uint64)
_ARRAYS = np.ndarray, np.generic


def _host(value):
    """The double of CuPy keeps a NumPy array inside."""
    return value.host if type(value).__name__ == "DeviceArray" else value


def _is_wide(value):
    value = _host(value)
    return isinstance(value, _ARRAYS) and value.dtype in _WIDE


def _asks_for_wide(value):
    if isinstance(value, list | tuple):
        return any(map(_asks_for_wide, value[:64]))
    if isinstance(value, int):
        return not -(2**31) <= value < 2**31
    if isinstance(value, type | str | np.dtype):
        return value is not int
    # Beside a signed one, an unsigned 32-bit integer widens on every system.
    return _is_wide(value) or getattr(_host(value), "dtype", None) == np.uint32


def _call(place, name, owner, /, *arguments, **keywords):
    result = getattr(owner, name)(*arguments, **keywords)
    if _is_wide(result):
        given = [*arguments, *keywords.values()]
        if any(value is int for value in given):
            found.add(place)
        elif name in ("arange", "indices", "full"):  # Their lengths say nothing of their type.
            kinds = arguments[1:] if name == "full" else [a for a in given if isinstance(a, type)]
            if not _asks_for_wide([*kinds, *keywords.values()]):
                found.add(place)
        elif not _asks_for_wide([owner, *given]):
            found.add(place)
    return result


def _operate(place, operation, left, right):
    result = operation(left, right)
    if _is_wide(result) and not _asks_for_wide((left, right)):
        found.add(place)
    return result


def _grid(place, grid):
    if _is_wide(grid):
        found.add(place)
    return grid


class _Checks(ast.NodeTransformer):
    def __init__(self, path, checks_operators):
        self._path, self._checks_operators = path, checks_operators

    def _checked(self, helper, node, *arguments, keywords=()):
        if _ANY_WIDTH in linecache.getline(self._path, node.lineno):
            return node
        place = ast.Constant(f"{self._path}:{node.end_lineno}:{node.end_col_offset}")
        call = ast.Call(ast.Name(helper, ast.Load()), [place, *arguments], list(keywords))
        return ast.copy_location(call, node)

    def visit_Call(self, node):
        function = self.generic_visit(node).func
        if not isinstance(function, ast.Attribute) or _INDEXING.fullmatch(function.attr):
            return node
        is_numpy = getattr(function.value, "id", getattr(function.value, "attr", "")) in (
            "np",
            "xp",
        )
        if (is_numpy and function.attr not in ("int64", "uint64")) or function.attr in _METHODS:
            name = ast.Constant(function.attr)
            return self._checked(
                "_int_call", node, name, function.value, *node.args, keywords=node.keywords
            )
        return node

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not self._checks_operators:
            return node
        sides = [ast.Name(name, ast.Load()) for name in "ab"]
        names = ast.arguments([], [ast.arg("a"), ast.arg("b")], None, [], [], None, [])
        operation = ast.Lambda(names, ast.BinOp(sides[0], node.op, sides[1]))
        return self._checked("_int_operate", node, operation, node.left, node.right)

    def visit_Subscript(self, node):
        is_grid = getattr(self.generic_visit(node).value, "attr", "") in (
            "mgrid",
            "ogrid",
            "r_",
            "c_",
        )
        return self._checked("_int_grid", node, node) if is_grid else node

    def visit_AnnAssign(self, node):
        """Blender reads the properties that annotations declare."""
        node.value = node.value and self.visit(node.value)
        return node


class _Loader(SourceFileLoader):
    def get_code(self, name):
        tree = _Checks(self.path, "--slow" in sys.argv).visit(ast.parse(self.get_data(self.path)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.partition(".")[0] not in _PACKAGES:
            return None
        others = (finder for finder in sys.meta_path if finder is not _Finder)
        spec = next(filter(None, (f.find_spec(name, path, target) for f in others)), None)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def check_source(source):
    """The places that some code has, for a test of this check."""
    before = set(found)
    exec(
        compile(
            ast.fix_missing_locations(_Checks("source", True).visit(ast.parse(source))), "", "exec"
        ),
        {"np": np},
    )
    places = found - before
    found.difference_update(places)
    return places


builtins._int_call, builtins._int_operate, builtins._int_grid = _call, _operate, _grid
# Only NumPy 1 has a default that depends on the system.
if np.__version__.startswith("1.") and np.dtype(int) == np.int64:
    sys.meta_path.insert(0, _Finder)
