"""The class of options of each command that has one."""

from daskcal.options.base import Options
from daskcal.options.calibration import ApplyOptions, CalibrateOptions
from daskcal.options.calibrators import BootstrapOptions, PolcalOptions
from daskcal.options.flagging import FlagOptions
from daskcal.options.imaging import ImageOptions, SelfcalOptions
from daskcal.options.plotting import PlotOptions
from daskcal.options.reduction import ReduceOptions
from daskcal.options.simulation import SimulateOptions
from daskcal.options.splitting import InfoOptions, SplitOptions
from daskcal.options.visibilities import ConvertOptions, PredictOptions
from daskcal.options.weights import ReweightOptions

OPTIONS_OF: dict[str, type[Options]] = {
    "info": InfoOptions,
    "convert": ConvertOptions,
    "split": SplitOptions,
    "simulate": SimulateOptions,
    "predict": PredictOptions,
    "calibrate": CalibrateOptions,
    "bootstrap": BootstrapOptions,
    "polcal": PolcalOptions,
    "apply": ApplyOptions,
    "flag": FlagOptions,
    "reweight": ReweightOptions,
    "image": ImageOptions,
    "selfcal": SelfcalOptions,
    "reduce": ReduceOptions,
    "plot": PlotOptions,
}
