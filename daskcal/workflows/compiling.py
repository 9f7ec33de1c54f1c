"""Filling the cache of kernels, by running the usual jobs on a tiny simulation."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from daskcal.calibration.solvers.sweeps import iterate
from daskcal.preprocess.weights.differences import sums_below
from daskcal.runtime.compiled import cache_folder
from daskcal.simulation.job import simulate
from daskcal.workflows.steps import IN_PLACE, build

_GRID = {"size": 96, "cell": "4arcsec", "data": "CORRECTED_DATA", "channels": 2}
_SHORT = _GRID | {"iterations": 20}


def _jobs(sky: Path, folder: Path) -> dict[str, tuple[str, dict[str, Any]]]:
    """The command and the options of each. Later ones read the outputs of earlier ones, in `folder` by their titles."""
    outputs = {"time_interval": 4, "residual": "RESIDUAL"}
    directions = {"model": sky, "directions": 2}
    return {
        "calibration": ("calibrate", outputs | {"model": "MODEL_DATA", "corrected": "CORRECTED_DATA"}),
        "directions": ("calibrate", outputs | directions | {"path": "moments"}),
        "the direct path": ("calibrate", outputs | directions | {"path": "direct"}),
        "intervals by direction": ("calibrate", outputs | directions | {"time_interval": "2,dir1=4"}),
        "consensus": ("calibrate", outputs | directions | {"consensus": 2, "freq_interval": 1, "admm_iterations": 3}),
        "chains": ("calibrate", outputs | {"terms": ["K:type=delay", "G:type=phase", "A:type=amplitude"], "cycles": 1}),
        "CLEAN": ("image", _GRID | {"weighting": "briggs"}),
        "facets": ("image", _SHORT | {"data": "DATA", "gains": folder / "directions"}),
        "HyperSARA": ("image", _SHORT | {"method": "hypersara", "form": "exact"}),
        "large HyperSARA": ("image", _GRID | {"method": "hypersara", "form": "large"}),
        "the active set": ("image", _SHORT | {"method": "active-set", "channels": 1}),
        "averaging": ("split", {"time_average": 2}),
        "weights": ("reweight", {}),
        "flagging": ("flag", {"auto": True, "zeros": True}),
    }


@contextmanager
def _unlogged() -> Iterator[None]:
    """What these jobs find is of no interest."""
    log = logging.getLogger("daskcal")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def compile_kernels(announce: Callable[[str], object]) -> Path:
    """`announce` gets the title of each job as it starts. Returns the folder under which the kernels are."""
    with tempfile.TemporaryDirectory(prefix="daskcal-") as name, _unlogged():
        folder = Path(name)
        observation = folder / "observation.ms"
        announce("simulation")
        simulation = simulate(antenna_count=8, times=8, channels=16, sources=4, field_of_view="0.1deg")
        simulation.write(observation, truth=folder / "truth")
        for title, (command, options) in _jobs(folder / "truth" / "sky.skymodel", folder).items():
            announce(title)
            output = folder / ("averaged.zarr" if command == "split" else title)
            build(command, [observation], options).write(None if command in IN_PLACE else output, overwrite=True)
    # numba gives each folder of the source a folder in the cache, or else one inside itself.
    return Path(os.path.commonpath([cache_folder(iterate), cache_folder(sums_below)]))
