"""What the major cycle asks of a deconvolver. A deconvolver sees only images."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from dask.delayed import Delayed

from daskcal.errors import DaskcalWarning
from daskcal.imaging.problem import ImagingProblem
from daskcal.runtime.types import Array


@dataclass(frozen=True)
class Psfs:
    """`images` has a task for each group of channels. The arrays run over (channel, Stokes parameter)."""

    images: Sequence[Delayed]
    sums: Array  # of the weights
    beams: Array
    frequencies: Array
    thermal_noise: float | None  # in the channels' mean of the first Stokes parameter
    dirty_peak: float
    coupling: Array  # between facets: the share of the PSF of a source in one that the other sees


@dataclass(frozen=True)
class Residuals:
    """What is left of the data. `images` and `models` have a task for each group of channels."""

    images: Sequence[Delayed]
    models: Sequence[Delayed]  # each gives a PixelList
    power: Array  # over (channel, Stokes parameter, ring), as `scatter.ring_powers` has it


@dataclass(frozen=True)
class Memory:
    """What a deconvolver remembers from one cycle to the next. Checkpoints hold all of it."""

    arrays: Sequence[Delayed] = ()  # each task gives a dict of arrays
    scalars: dict[str, Any] = field(default_factory=dict)  # in JSON's types


@dataclass(frozen=True)
class Assessment:
    """A deconvolver's test of some residual images."""

    converged: bool
    progress: float  # from 0 to 1
    status: str  # for the progress bar
    summary: dict[str, Any]
    obstacle: str = ""  # why it cannot go on, although it has not converged
    warnings: Sequence[DaskcalWarning] = ()  # to give if the run ends here
    findings: Any = None  # whatever `improve` should know
    replaces: bool = False  # `improve` will give the whole model, under a prior that may fit the data a little worse
    allowed_rise: float | None = None  # of the next model's chi-squared over the least so far, if it need not fall


class Deconvolver(ABC):
    """Making one checks its options and reads no data.

    Attributes
    ----------
    NAME : str
        As messages call it.
    OPTIONS : tuple of str
        The options of `image` that it takes, and that some other methods do not.
    psf_shape : (int, int)
        The pixels of the PSF that it needs.
    task_bytes, held_bytes : float
        What its largest task needs, and what it keeps between cycles.
    budget : Budget
        What the major cycle leaves for tasks.
    derived : dict
        The values of options that were left out.
    """

    NAME: ClassVar[str]
    OPTIONS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, problem: ImagingProblem) -> None:
        self.problem = problem
        self.psf_shape = problem.grid.shape
        self.budget = problem.budget
        self.task_bytes = 0.0
        self.held_bytes = 0.0
        self.derived: dict[str, Any] = {}

    @abstractmethod
    def begin(self, psfs: Psfs) -> None:
        """Prepare for the cycles. A resumed run calls this again."""

    @abstractmethod
    def assess(self, residuals: Residuals, memory: Memory) -> Assessment:
        """Test whether the residual images are finished."""

    @abstractmethod
    def improve(self, residuals: Residuals, memory: Memory, assessment: Assessment) -> tuple[list[Delayed], Memory]:
        """Run a minor cycle.

        Returns
        -------
        additions : list of Delayed
            For each group of channels, the `PixelList` to add to the model; or the new model, if the assessment
            says that it `replaces` the old.
        memory : Memory
            What to remember, if the better model is accepted.
        """

    def retreat(self, memory: Memory) -> Memory | None:
        """After a model has fitted the visibilities worse: the memory for a more cautious try, or None to give up."""
        return None
