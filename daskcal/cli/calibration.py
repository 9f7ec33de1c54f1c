"""`daskcal calibrate`, `daskcal apply` and `daskcal predict`."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

from daskcal.cli import options as shared

Model = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN|SKYFILE|point",
        help="Repeat for one direction each; a sky file's patches are directions. `point` is 1 Jy at the phase centre. "
        "Default: MODEL_DATA.",
    ),
]
Subtract = Annotated[
    str | None,
    Option(metavar="LIST", help="Directions to subtract. Default: all from the residual, none before correcting."),
]
Towards = Annotated[str | None, Option(metavar="NAME", help="The direction whose gains correct the data.")]
Residual = Annotated[str | None, Option(metavar="NAME", help="Add the data less the corrupted model to INPUT.")]
Corrected = Annotated[
    str | None, Option(metavar="NAME", help="Add corrected data to INPUT, with NAME_FLAG and NAME_WEIGHT.")
]
Polynomial = Annotated[
    bool, Option("--polynomial", help="Apply the consensus polynomial at each channel, not each band's own gains.")
]
_SOLVER = "Solver"
_consensus = partial(Option, rich_help_panel="Consensus")


def calibrate(
    inputs: shared.Inputs,
    output: shared.Output,
    model: Model = None,
    directions: shared.Directions = None,
    smearing: shared.Smearing = "none",
    data: shared.Data = "DATA",
    jones: Annotated[str | None, Option(metavar="full|diag|scalar", help="The gains' form. Default: diag.")] = None,
    gain_type: Annotated[str, Option(metavar="NAME", help="complex, phase, amplitude, delay or tec.")] = "complex",
    terms: Annotated[
        list[str] | None,
        Option(
            "--term",
            metavar="NAME:KEY=VALUE,...",
            help="A term of a chain, such as K:type=delay,time=scan. Outermost first.",
        ),
    ] = None,
    cycles: Annotated[int | None, Option(help="Passes over the chain. Default: 3.")] = None,
    robust: shared.Robust = False,
    time_interval: Annotated[
        str | None, Option(metavar="10|80s|scan|inf", help="Samples or time per solution. Default: about a minute.")
    ] = None,
    freq_interval: Annotated[
        str | None, Option(metavar="16|2MHz|window|inf", help="Channels or bandwidth per solution. Default: window.")
    ] = None,
    smooth_time: Annotated[
        str | None,
        Option(
            metavar="WIDTH,NAME=WIDTH", help="Width of a sliding kernel, such as 5min; or per antenna or direction."
        ),
    ] = None,
    smooth_freq: Annotated[
        str | None, Option(metavar="WIDTH,NAME=WIDTH", help="The same in frequency, such as 10MHz.")
    ] = None,
    residual: Residual = None,
    corrected: Corrected = None,
    subtract: Subtract = None,
    towards: Towards = None,
    field: shared.Field = None,
    window: shared.Window = None,
    antennas: shared.Antennas = None,
    uv_range: shared.UvRange = None,
    solver: Annotated[
        str,
        Option(
            metavar="NAME",
            help="auto, stefcal, cohjones, alljones, peel, dca, triangular, gn, lm or sd.",
            rich_help_panel=_SOLVER,
        ),
    ] = "auto",
    feed_forward: Annotated[
        str | None,
        Option(
            metavar="WHAT",
            help="Use new gains at once, by: none, antenna, direction or both. Default: antenna.",
            rich_help_panel=_SOLVER,
        ),
    ] = None,
    path: Annotated[
        str, Option(metavar="auto|moments|direct", help="What to iterate on.", rich_help_panel=_SOLVER)
    ] = "auto",
    stop: Annotated[
        str, Option(metavar="step|cost|gradient", help="What the tolerance bounds.", rich_help_panel=_SOLVER)
    ] = "step",
    reference_antenna: Annotated[
        str | None,
        Option(metavar="NAME", help="Antenna of zero phase. Default: the most central.", rich_help_panel=_SOLVER),
    ] = None,
    min_baselines: Annotated[int, Option(help="Flag the gains of antennas with fewer.", rich_help_panel=_SOLVER)] = 1,
    max_iterations: Annotated[int, Option(help="Most iterations per solution.", rich_help_panel=_SOLVER)] = 200,
    tolerance: Annotated[float, Option(help="Relative change at which to stop.", rich_help_panel=_SOLVER)] = 1e-6,
    consensus: Annotated[
        str | None, _consensus(metavar="auto|F", help="Tie the frequency intervals by a polynomial of F terms.")
    ] = None,
    agents: Annotated[int | None, _consensus(help="Bands that are worked on at a time. Default: all.")] = None,
    combs: Annotated[bool, _consensus("--combs", help="Solve groups of that many bands apart.")] = False,
    basis: Annotated[str, _consensus(metavar="bernstein|ordinary", help="Of the stored polynomial.")] = "bernstein",
    inner_solver: Annotated[str, _consensus(metavar="sweeps|trust-region", help="For each band's step.")] = "sweeps",
    rho_rule: Annotated[str, _consensus(metavar="diagonal|eigenvalue", help="For the first penalty.")] = "diagonal",
    rho_scale: Annotated[float, _consensus(help="Multiplies the first penalty.")] = 1.0,
    adaptive_rho: Annotated[bool, _consensus(help="Update the penalty as the solve goes.")] = True,
    admm_iterations: Annotated[int | None, _consensus(help="Most iterations. Default: 100 visits per band.")] = None,
    admm_tolerance: Annotated[float, _consensus(help="Relative residuals at which to stop.")] = 1e-4,
    warm_start: Annotated[bool, _consensus("--warm-start", help="Start each time from the one before.")] = False,
    polynomial: Polynomial = False,
    seed: Annotated[int, _consensus(help="For the order of each agent's bands.")] = 0,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
    resume: shared.Resume = False,
    dry_run: shared.DryRun = False,
    graph: shared.Graph = None,
    report: shared.Report = False,
) -> None:
    """Solve for antenna gains, and write DIR/gains.zarr."""
    shared.execute("calibrate", dict(locals()))


def apply(
    inputs: shared.Inputs,
    gains: Annotated[
        str, Argument(metavar="GAINS", help="A gains.zarr store, the folder that holds it, or an H5parm.")
    ],
    inner: Annotated[
        list[str] | None, Option(metavar="GAINS", help="Further gains, each nearer to the sky; or `parallactic`.")
    ] = None,
    corrected: Corrected = None,
    residual: Residual = None,
    model: Model = None,
    directions: shared.Directions = None,
    smearing: shared.Smearing = "none",
    polynomial: Polynomial = False,
    term: Annotated[str | None, Option(metavar="NAME", help="One term of a chain, or tables of an H5parm.")] = None,
    interpolation: Annotated[
        str, Option(metavar="auto|none|nearest|linear", help="`auto` is linear outside the solutions' intervals.")
    ] = "auto",
    time_gap: Annotated[
        str | None, Option(metavar="TIME", help="Bridge flagged gains between good ones this far apart.")
    ] = None,
    freq_gap: Annotated[str | None, Option(metavar="WIDTH", help="The same in frequency.")] = None,
    data: shared.Data = "DATA",
    subtract: Subtract = None,
    towards: Towards = None,
    field: shared.Field = None,
    window: shared.Window = None,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
    resume: shared.Resume = False,
    dry_run: shared.DryRun = False,
    graph: shared.Graph = None,
) -> None:
    """Add corrected or residual data to INPUT, from known gains."""
    given = dict(locals())
    given["gains"] = [gains, *(given.pop("inner") or ())]
    shared.execute("apply", given)


def predict(
    inputs: shared.Inputs,
    model: Annotated[
        list[str], Option(metavar="SKYFILE|point", help="A source list or a model image. Repeat to add more.")
    ],
    name: Annotated[str, Option(help="The column or variable to add.")] = "MODEL_DATA",
    smearing: shared.Smearing = "none",
    field: shared.Field = None,
    window: shared.Window = None,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
    resume: shared.Resume = False,
    dry_run: shared.DryRun = False,
    graph: shared.Graph = None,
) -> None:
    """Add the visibilities of a sky model to INPUT."""
    shared.execute("predict", dict(locals()))


def flag(
    inputs: shared.Inputs,
    data: Annotated[str | None, Option(metavar="NAME", help="Column or variable that holds residuals.")] = None,
    sigmas: Annotated[float, Option(help="Flag beyond this many times their robust rms.")] = 5.0,
    restore: Annotated[bool, Option("--restore", help="Put back the flags from before the first run.")] = False,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    dry_run: shared.DryRun = False,
    graph: shared.Graph = None,
) -> None:
    """Flag outliers in INPUT, and keep its first flags as FLAG_BACKUP."""
    shared.execute("flag", dict(locals()))
