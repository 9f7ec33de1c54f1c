"""`daskcal image`."""

import inspect
from functools import partial
from typing import Annotated, Any

from typer import Option

from daskcal.cli import options as shared

_CLEAN = "CLEAN"
_sara = partial(Option, rich_help_panel="HyperSARA and its relatives")
_loop = partial(Option, rich_help_panel="Self-calibration")
_active = partial(Option, rich_help_panel="Active set")


def image(
    inputs: shared.Inputs,
    output: shared.Output,
    method: Annotated[
        str, Option(metavar="NAME", help="dirty, clean, hypersara, sara, lrjas, lr, jas, beamform or active-set.")
    ] = "clean",
    data: shared.Data = "DATA",
    size: Annotated[
        str | None, Option(metavar="N|WxH", help="Pixels, an even number. Default: the primary beam, up to 1024.")
    ] = None,
    cell: Annotated[
        str | None,
        Option(metavar="ANGLE", help="Pixel size, such as 0.25arcsec. Default: a third of the finest fringe."),
    ] = None,
    all_sky: Annotated[bool, Option("--all-sky", help="Image the whole hemisphere about the phase centre.")] = False,
    channels: Annotated[int, Option(help="Number of image channels.")] = 1,
    stokes: Annotated[str, Option(metavar="I|IV|IQUV|...", help="Stokes parameters.")] = "I",
    weighting: Annotated[str, Option(metavar="natural|uniform|briggs", help="Visibility weights.")] = "natural",
    robustness: Annotated[float, Option(help="For Briggs weights: -2 is near uniform, 2 near natural.")] = 0.0,
    accuracy: Annotated[float, Option(help="Relative accuracy of gridding.")] = 1e-4,
    mask: Annotated[
        str | None, Option(metavar="FILE", help="Where flux may go: a FITS image or a DS9 region file.")
    ] = None,
    field: shared.Field = None,
    window: shared.Window = None,
    antennas: shared.Antennas = None,
    uv_range: shared.UvRange = None,
    spectra: Annotated[str | None, Option(metavar="X:Y,...", help="Pixels whose spectra go to spectra.csv.")] = None,
    iterations: Annotated[
        int | None, Option(help="The limit. Default: 100000 CLEAN components, 3000 HyperSARA iterations, 100 sources.")
    ] = None,
    gain: Annotated[float, Option(help="Share of a peak that one component takes.", rich_help_panel=_CLEAN)] = 0.1,
    major_gain: Annotated[
        float, Option(help="Share of the peak removed per major cycle.", rich_help_panel=_CLEAN)
    ] = 0.8,
    threshold: Annotated[float, Option(help="Stop at this peak, in Jy/beam.", rich_help_panel=_CLEAN)] = 0.0,
    auto_threshold: Annotated[float, Option(help="Stop at this many times the noise.", rich_help_panel=_CLEAN)] = 3.0,
    reweights: Annotated[int | None, _sara(help="Updates of the priors' weights. Default: 8.")] = None,
    tolerance: Annotated[float, _sara(help="Relative change of the model at which to stop.")] = 5e-4,
    mu: Annotated[str, _sara(metavar="noise|paper|NUMBER", help="Sparsity against low rank.")] = "noise",
    bounds: Annotated[
        str, _sara(metavar="measured|weights|adaptive", help="Where the level of the noise comes from.")
    ] = "measured",
    time_blocks: Annotated[int | None, _sara(help="Bounds per channel. Default: 1, or 4 if adaptive.")] = None,
    update_probability: Annotated[float, _sara(help="Of each data block in each iteration.")] = 1.0,
    seed: Annotated[int, _sara(help="For those random updates.")] = 0,
    variant: Annotated[str, _active(metavar="NAME", help="auto, cpwls, cls-mvdr, cls-mf, nnls or weights.")] = "auto",
    off_grid: Annotated[bool, _active(help="Fit positions between pixels. Turn it off for extended emission.")] = True,
    sigmas: Annotated[float, _active(help="The detection threshold.")] = 6.0,
    detections: Annotated[int, _active(help="Most new components per step; the paper has 1.")] = 32,
    receiver_noise: Annotated[float | None, _active(help="In the autocorrelations, in Jy. Default: fitted.")] = None,
    free_solver: Annotated[str, _active(metavar="auto|cholesky|lsqr", help="For the free set.")] = "auto",
    gradient: Annotated[str, _active(metavar="auto|nufft|direct", help="How images are summed.")] = "auto",
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
    resume: shared.Resume = False,
    dry_run: shared.DryRun = False,
    graph: shared.Graph = None,
    report: shared.Report = False,
) -> None:
    """Make images, and write them to DIR as image.zarr and FITS files."""
    shared.execute("image", dict(locals()))


def selfcal(
    inputs: shared.Inputs,
    output: shared.Output,
    model: Annotated[
        list[str] | None, _loop(metavar="COLUMN|SKYFILE|point", help="To start from. Default: an image of the data.")
    ] = None,
    rounds: Annotated[int, _loop(help="Most solves against an image.")] = 12,
    improvement: Annotated[float, _loop(help="A stage ends when the rms falls by less than this share.")] = 0.02,
    amplitude: Annotated[bool, _loop(help="After the phases, solve for amplitudes too.")] = True,
    time_interval: Annotated[
        str | None, _loop(metavar="10|80s|scan|inf", help="Of the phases. Default: about a minute.")
    ] = None,
    amplitude_interval: Annotated[
        str | None, _loop(metavar="10|80s|scan|inf", help="Of amplitudes and directions. Default: the same.")
    ] = None,
    freq_interval: Annotated[str | None, _loop(metavar="16|2MHz|window|inf", help="Default: window.")] = None,
    jones: Annotated[str | None, _loop(metavar="diag|scalar", help="The gains' form. Default: diag.")] = None,
    robust: shared.Robust = False,
    directions: Annotated[
        str | None, _loop(metavar="N|FILE", help="End with gains for N clusters of the model, or DS9 regions.")
    ] = None,
    **imaging: Any,
) -> None:
    """Image, solve against the image and repeat; write the best round to DIR."""
    given = dict(locals())
    shared.execute("selfcal", given.pop("imaging") | given)


def _add_imaging_options() -> None:
    own, others = (dict(inspect.signature(command).parameters) for command in (selfcal, image))
    del own["imaging"]
    vars(selfcal)["__signature__"] = inspect.Signature(list((own | others | own).values()))
    selfcal.__annotations__ = image.__annotations__ | selfcal.__annotations__


_add_imaging_options()
