"""Radio-interferometer calibration and imaging as lazy Dask graphs.

The names in `__all__` are the public API. Everything else, every submodule included, is internal.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from daskcal._version import __version__
from daskcal.errors import (
    ClusterError,
    ConvergenceWarning,
    DaskcalError,
    DaskcalWarning,
    FlaggingWarning,
    InputError,
    InputWarning,
    NoDataError,
    OptionError,
    OutputError,
    QualityWarning,
)

if TYPE_CHECKING:
    from daskcal.calibration.apply import apply_gains
    from daskcal.calibration.calibrators.bootstrap import bootstrap
    from daskcal.calibration.calibrators.polcal import polcal
    from daskcal.calibration.job import Calibration, calibrate
    from daskcal.imaging.job import Imaging, image
    from daskcal.imaging.products.quality import asm, asnr
    from daskcal.io.gains import open_gains
    from daskcal.io.images import open_image
    from daskcal.io.info import info
    from daskcal.io.opening import open
    from daskcal.io.outputs.saving import save
    from daskcal.io.station.read import open_station
    from daskcal.preprocess.averaging import average
    from daskcal.preprocess.covariance import covariances
    from daskcal.preprocess.flagging.job import flag, flag_outliers
    from daskcal.preprocess.weights.job import reweight
    from daskcal.report.page import write_report
    from daskcal.report.plots import plot
    from daskcal.rime.jones.evaluation import evaluate_gains
    from daskcal.rime.predict import predict
    from daskcal.runtime.resources import resources
    from daskcal.simulation.job import Simulation, simulate
    from daskcal.sky.opening import open_sky
    from daskcal.workflows.arrays import from_arrays
    from daskcal.workflows.conversion import convert
    from daskcal.workflows.reduction.job import Reduction, reduce
    from daskcal.workflows.running import run
    from daskcal.workflows.selfcal.job import SelfCalibration, selfcal
    from daskcal.workflows.splitting import split

# Imported on first use, so that the command answers --help at once.
_MODULES = {
    "Calibration": "calibration.job",
    "Imaging": "imaging.job",
    "Reduction": "workflows.reduction.job",
    "SelfCalibration": "workflows.selfcal.job",
    "Simulation": "simulation.job",
    "apply_gains": "calibration.apply",
    "asm": "imaging.products.quality",
    "asnr": "imaging.products.quality",
    "average": "preprocess.averaging",
    "bootstrap": "calibration.calibrators.bootstrap",
    "calibrate": "calibration.job",
    "convert": "workflows.conversion",
    "covariances": "preprocess.covariance",
    "evaluate_gains": "rime.jones.evaluation",
    "flag": "preprocess.flagging.job",
    "flag_outliers": "preprocess.flagging.job",
    "from_arrays": "workflows.arrays",
    "image": "imaging.job",
    "info": "io.info",
    "open": "io.opening",
    "open_gains": "io.gains",
    "open_image": "io.images",
    "open_sky": "sky.opening",
    "open_station": "io.station.read",
    "plot": "report.plots",
    "polcal": "calibration.calibrators.polcal",
    "predict": "rime.predict",
    "reduce": "workflows.reduction.job",
    "resources": "runtime.resources",
    "reweight": "preprocess.weights.job",
    "run": "workflows.running",
    "save": "io.outputs.saving",
    "selfcal": "workflows.selfcal.job",
    "simulate": "simulation.job",
    "split": "workflows.splitting",
    "write_report": "report.page",
}

__all__ = [
    "Calibration",
    "ClusterError",
    "ConvergenceWarning",
    "DaskcalError",
    "DaskcalWarning",
    "FlaggingWarning",
    "Imaging",
    "InputError",
    "InputWarning",
    "NoDataError",
    "OptionError",
    "OutputError",
    "QualityWarning",
    "Reduction",
    "SelfCalibration",
    "Simulation",
    "__version__",
    "apply_gains",
    "asm",
    "asnr",
    "average",
    "bootstrap",
    "calibrate",
    "convert",
    "covariances",
    "evaluate_gains",
    "flag",
    "flag_outliers",
    "from_arrays",
    "image",
    "info",
    "open",
    "open_gains",
    "open_image",
    "open_sky",
    "open_station",
    "plot",
    "polcal",
    "predict",
    "reduce",
    "resources",
    "reweight",
    "run",
    "save",
    "selfcal",
    "simulate",
    "split",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'daskcal' has no attribute {name!r}")
    importlib.import_module("daskcal.accessor")
    return getattr(importlib.import_module(f"daskcal.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)


if "xarray" in sys.modules:
    importlib.import_module("daskcal.accessor")
