import os
import subprocess
import sys
import time

import numpy as np
import pytest

from daskcal.runtime import quads
from daskcal.runtime.compiled import kernel

SOURCES = {
    "__init__": "",
    "constants": "SCALE = 2",
    "inner": """
from daskcal.runtime.compiled import helper

@helper
def offset():
    return 1
""",
    "middle": """
from daskcal.runtime.compiled import inlined
from package.inner import offset

@inlined
def shifted(x):
    return x + offset()
""",
    "outer": """
from daskcal.runtime.compiled import kernel
from package.constants import SCALE
from package.middle import shifted

@kernel
def answer(x):
    return SCALE * shifted(x)
""",
}
ASK = """
from daskcal.runtime.compiled import is_cached
from package.outer import answer
print(is_cached(answer), answer(10), sum(answer.stats.cache_hits.values()))
"""


def python(script, folder, **variables):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | variables
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False, timeout=100)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_a_shared_cache_serves_no_kernel_whose_helpers_or_constants_have_changed(tmp_path):
    def install(name, source):
        (tmp_path / "package" / f"{name}.py").write_text(source)

    def ask():
        return python(ASK, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    (tmp_path / "package").mkdir()
    for name, source in SOURCES.items():
        install(name, source)
    assert ask() == ["False", "22", "0"]
    install("inner", SOURCES["inner"].replace("return 1", "return 5"))
    assert ask() == ["False", "30", "0"]
    install("inner", SOURCES["inner"])
    assert ask() == ["True", "22", "1"]  # the two versions lie side by side
    install("constants", "SCALE = 3")
    assert ask() == ["False", "33", "0"]


NAMES = """
import importlib, pathlib, daskcal
from numba.extending import is_jitted
root = pathlib.Path(daskcal.__file__).parent
names = set()
for file in sorted(root.rglob("*.py"), reverse={reverse}):
    if "@kernel" in file.read_text():
        module = importlib.import_module(".".join(file.relative_to(root.parent).with_suffix("").parts))
        names |= {{value.py_func.__qualname__ for value in vars(module).values() if is_jitted(value)}}
print(*sorted(names))
"""


def test_every_process_looks_for_a_kernel_under_the_same_name(tmp_path):
    first = python(NAMES.format(reverse=False), tmp_path, PYTHONHASHSEED="1")
    assert any(name.startswith("iterate_") for name in first)
    assert python(NAMES.format(reverse=True), tmp_path, PYTHONHASHSEED="2") == first


AHEAD = """
import os, pathlib, time
from daskcal.runtime.ahead import compiling_ahead, wait_for_compiler

def slow():
    time.sleep(0.2)
    pathlib.Path("done").touch()

with compiling_ahead(slow):
    wait_for_compiler()
    wait_for_compiler()
    print(os.path.exists("done"))
with compiling_ahead(lambda: print("noise", flush=True) or 1 / 0):
    wait_for_compiler()
with compiling_ahead(lambda: time.sleep(60)):
    pass
wait_for_compiler()
try:
    os.wait()
except ChildProcessError:
    print("childless")
"""


def test_a_compiling_child_is_awaited_fails_silently_and_never_outlives_the_job(tmp_path):
    started = time.monotonic()
    assert python(AHEAD, tmp_path) == ["True", "childless"]
    assert time.monotonic() - started < 50


@kernel
def weighted_product(values, weights, gains, count, out):
    left = quads.load(values, 1, count)
    right = quads.gather(gains, 1, (3, 0, 0, 2))
    product = left * quads.real_parts(right) + quads.times_i(left) * quads.imaginary_parts(right)
    w = quads.load(weights, 1, count)
    quads.store(out, 1, count, quads.if_positive(w, w * quads.conjugate(product) - quads.swapped(left), 7.0))
    return quads.has_nan(left)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_quads_reach_only_their_own_items(count):
    rng = np.random.default_rng(count)
    values, gains = rng.normal(size=(2, 6)) + 1j * rng.normal(size=(2, 6))
    values = values.astype(np.complex64)
    values[4] = np.nan
    weights = np.array([9, 2, np.nan, 3, 0, 9], np.float32)
    out = np.full(6, 5, np.complex64)
    assert weighted_product(values, weights, gains, count, out) == (count == 4)
    left = values[1:5]
    whole = weights[1:5] * np.conj(left * gains[[4, 1, 1, 3]]) - (left.imag + 1j * left.real)
    expected = np.full(6, 5, complex)
    expected[1 : 1 + count] = np.where(weights[1:5] > 0, whole, 7 + 7j)[:count]
    np.testing.assert_allclose(out, expected, rtol=1e-6)
