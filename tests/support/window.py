"""A real Blender window on a virtual screen, worked by mouse, keys and small scripts."""

import json
import struct
import subprocess

import numpy as np
from PIL import Image

from scripts.places import ROOT
from tests.support.waiting import wait_until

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


class Window:
    def __init__(self, blender, folder, environment):
        self.folder = folder
        self._screen = subprocess.Popen(
            ["Xvfb", "-displayfd", "1", "-screen", "0", f"{WIDTH}x{HEIGHT}x24", "-fbdir", folder],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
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
    def log(self):
        return (self.folder / "log").read_text("utf-8", "replace")

    def run(self, code):
        answer_path = self.folder / "answer"
        (self.folder / "question").write_text(code)
        (self.folder / "question").rename(self.folder / "ask")
        wait_until(lambda: answer_path.exists() or self._blender.poll() is not None, code)
        assert self._blender.poll() is None, f"Blender has ended:\n{self.log}"
        answer = json.loads(answer_path.read_text())
        answer_path.unlink()
        assert "error" not in answer, answer["error"]
        return answer["result"]

    def ask(self, expression):
        return self.run(f"result = {expression}")

    def _send(self, *arguments):
        subprocess.run(["xdotool", *map(str, arguments)], env=self._environment, check=True)
        for _ in range(3):  # Each answer takes a turn of Blender's event loop.
            self.run("pass")

    def hover(self, x, y):
        self._send("mousemove", x - 1, y, "sleep", 0.1, "mousemove", x, y)

    def click(self, x, y):
        self.hover(x, y)
        self._send("click", 1)

    def drag(self, *points):
        self.hover(*points[0])
        self._send("mousedown", 1)
        for point in points[1:]:
            self._send("mousemove", *point)
        self._send("mouseup", 1)

    def press(self, *keys):
        for key in keys:
            self._send("key", key)

    def screenshot(self, name=None):
        """(height, width, 3), top row first. Blender's own screenshot is black on this screen."""
        data = (self.folder / "Xvfb_screen0").read_bytes()
        header = struct.unpack(">25I", data[:100])
        pixels = np.frombuffer(data, np.uint8, offset=header[0] + 12 * header[19])
        pixels = pixels.reshape(HEIGHT, WIDTH, 4)[..., 2::-1]
        if name:
            (ROOT / "out" / "window").mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(ROOT / "out" / "window" / f"{name}.png")
        return pixels.astype(int)

    def close(self):
        for process in (self._blender, self._screen):
            process.terminate()
            try:
                process.communicate(timeout=10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
