"""The independent simulator and scorer in the shared folder."""

import json
import os
import subprocess
import sys
from pathlib import Path


class Yardstick:
    def __init__(self, folder):
        self.folder = folder
        cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
        self.dp3 = Path(os.environ.get("YARDSTICK_VENV", cache / "daskcal-yardstick")) / "bin" / "DP3.py"

    def run(self, script, *arguments):
        command = [sys.executable, "-B", self.folder / script, *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def make(self, workload, path, *options):
        self.run("make_ms.py", workload, path, *options)
        return path

    def score(self, *arguments):
        return json.loads(self.run("score.py", *arguments))
