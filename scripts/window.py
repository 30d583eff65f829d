"""A real Blender window on a virtual screen, worked by mouse, keys and small scripts."""

import json
import os
import shutil
import struct
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .places import ROOT
from .waiting import wait_until

WIDTH, HEIGHT = 1600, 1000

# Runs inside Blender: executes each script that appears, and answers with its `result`.
_LISTENER = """
import json, pathlib, traceback, bpy
folder, scope = pathlib.Path(__file__).parent, {"bpy": bpy}
def listen():
    if (folder / "ask").exists():
        code = (folder / "ask").read_text()
        (folder / "ask").unlink()
        try:
            exec(code, scope)
            answer = {"result": scope.pop("result", None)}
        except Exception:
            answer = {"error": traceback.format_exc()}
        (folder / "draft").write_text(json.dumps(answer))
        (folder / "draft").rename(folder / "answer")
    return 0.02
bpy.context.preferences.view.show_splash = False
bpy.app.timers.register(listen, persistent=True)
"""
# Names for later scripts. Undo and loading a file make them stale.
_NAMES = """
import gc, sys, threading
addon = lambda name: sys.modules["bl_ext.user_default.voxlume." + name]
b_window, scene = bpy.context.window_manager.windows[0], bpy.context.scene
areas = {area.type: area for area in b_window.screen.areas}
space, region = areas["VIEW_3D"].spaces[0], areas["VIEW_3D"].regions[-1]
sidebar = next(region for region in areas["VIEW_3D"].regions if region.type == "UI")
in_view = lambda: bpy.context.temp_override(window=b_window, area=areas["VIEW_3D"], region=region)
views = lambda: list(addon("render.viewport")._open)
"""
SIDEBAR_TAB = 1309, 255
REQUIREMENTS = "needs Xvfb, xdotool, and a Blender named by VOXLUME_TEST_BLENDER"


def find_blender() -> str | None:
    has_screen = shutil.which("Xvfb") and shutil.which("xdotool")
    return os.environ.get("VOXLUME_TEST_BLENDER") if has_screen else None


def install(blender: str, extension_zip: Path, profile: Path) -> dict[str, str]:
    """Returns the environment in which Blender uses that profile."""
    environment = os.environ | {"BLENDER_USER_RESOURCES": str(profile)}
    command = [blender, "--command", "extension", "install-file", "-r", "user_default", "-e"]
    subprocess.run([*command, extension_zip], env=environment, check=True, timeout=300)
    return environment


class Window:
    def __init__(self, blender: str, folder: Path, environment: dict[str, str]) -> None:
        self.folder = folder
        self._screen = subprocess.Popen(
            ["Xvfb", "-displayfd", "1", "-screen", "0", f"{WIDTH}x{HEIGHT}x24", "-fbdir", folder],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        assert self._screen.stdout
        self._environment = environment | {"DISPLAY": f":{int(self._screen.stdout.readline())}"}
        (folder / "listener.py").write_text(_LISTENER)
        geometry = ["--window-geometry", "0", "0", str(WIDTH), str(HEIGHT)]
        with (folder / "log").open("wb") as log:
            self._blender = subprocess.Popen(
                [blender, *geometry, "--python", folder / "listener.py"],
                env=self._environment,
                stdout=log,
                stderr=log,
            )

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text("utf-8", "replace")

    def run(self, code: str) -> Any:
        answer_path = self.folder / "answer"
        (self.folder / "question").write_text(code)
        (self.folder / "question").rename(self.folder / "ask")
        wait_until(lambda: answer_path.exists() or self._blender.poll() is not None, code)
        assert self._blender.poll() is None, f"Blender has ended:\n{self.log}"
        answer = json.loads(answer_path.read_text())
        answer_path.unlink()
        assert "error" not in answer, answer["error"]
        return answer["result"]

    def ask(self, expression: str) -> Any:
        return self.run(f"result = {expression}")

    def run_in_view(self, statement: str) -> None:
        self.run(f"with in_view(): {statement}")

    def look_around(self) -> None:
        self.run(_NAMES)

    def load(self, blend: Path | None = None) -> None:
        """The startup file by default."""
        how = f"open_mainfile(filepath={str(blend)!r})" if blend else "read_homefile()"
        self.run(f"bpy.ops.wm.{how}")
        self.look_around()

    def _send(self, *arguments: object) -> None:
        subprocess.run(["xdotool", *map(str, arguments)], env=self._environment, check=True)
        for _ in range(3):  # Each answer takes a turn of Blender's event loop.
            self.run("pass")

    def hover(self, x: int, y: int) -> None:
        self._send("mousemove", x - 1, y, "sleep", 0.1, "mousemove", x, y)

    def click(self, x: int, y: int) -> None:
        self.hover(x, y)
        self._send("click", 1)

    def drag(self, *points: tuple[int, int]) -> None:
        self.hover(*points[0])
        self.hold(*points[1:])
        self.release()

    def hold(self, *points: tuple[int, int]) -> None:
        """Presses the left button, and moves through the points."""
        self._send("mousedown", 1)
        for point in points:
            self._send("mousemove", *point)

    def release(self) -> None:
        self._send("mouseup", 1)

    def scroll(self, notches_up: int) -> None:
        self._send("click", "--repeat", notches_up, 4)

    def type(self, text: str) -> None:
        self._send("type", "--delay", 100, text)

    def press(self, *keys: str) -> None:
        for key in keys:
            self._send("key", key)

    def is_rendering(self) -> bool:
        return bool(self.ask("bpy.app.is_job_running('RENDER')"))

    def settle(self, seconds: float = 180) -> None:
        """Waits until the 3D views have nothing left to render or to draw."""
        last = None

        def is_still() -> bool:
            nonlocal last
            self.run("areas['VIEW_3D'].tag_redraw()")
            is_idle = self.ask("bool(views()) and all(v._preview.state.is_idle for v in views())")
            before, last = last, self.screenshot()[:, :1280] if is_idle else None
            return before is not None and last is not None and np.array_equal(before, last)

        wait_until(is_still, "the view to settle", seconds)

    def screenshot(self, name: str | None = None) -> np.ndarray:
        """(height, width, 3), top row first. Blender's own screenshot is black on this screen."""
        data = (self.folder / "Xvfb_screen0").read_bytes()
        header = struct.unpack(">25I", data[:100])
        raw = np.frombuffer(data, np.uint8, offset=header[0] + 12 * header[19])
        pixels = raw.reshape(HEIGHT, WIDTH, 4)[..., 2::-1]
        if name:
            (ROOT / "out" / "window").mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(ROOT / "out" / "window" / f"{name}.png")
        return pixels.astype(int)

    def close(self) -> None:
        for process in (self._blender, self._screen):
            process.terminate()
            try:
                process.communicate(timeout=10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
