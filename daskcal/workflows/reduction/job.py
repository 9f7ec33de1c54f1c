"""`reduce`, and the job that it returns."""

import json
import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import xarray as xr
import yaml
from dask.delayed import Delayed

from daskcal.data.partition import partitions
from daskcal.errors import OptionError
from daskcal.io import opening
from daskcal.options.reduction import ReduceOptions
from daskcal.options.signatures import takes
from daskcal.runtime.graphs import compute
from daskcal.runtime.location import Location, redact
from daskcal.runtime.memory.plans import plan_of
from daskcal.runtime.notebooks.display import card_html
from daskcal.runtime.notices import announce, builds_job
from daskcal.runtime.resources import current_budget
from daskcal.runtime.resuming.journal import writing
from daskcal.runtime.types import PathLike
from daskcal.workflows.recipes import Step, read_recipe
from daskcal.workflows.reduction import survey
from daskcal.workflows.reduction.deciding import Deciding
from daskcal.workflows.reduction.steps import FIRST, image_folders, recipe_steps
from daskcal.workflows.running import run_recipe, step_summaries
from daskcal.workflows.steps import Job

log = logging.getLogger("daskcal")

RECIPE = "recipe.yaml"
REDUCTION = "reduction.json"
# A working copy with residuals and corrected data, their flags and weights, and the calibrated copy.
_WRITTEN_SAMPLE_BYTES = 60
_OF_THE_BAND = {
    "restored.fits": "restored-mfs.fits",
    "residual.fits": "residual-mfs.fits",
    "restored-pb.fits": "restored-mfs-pb.fits",
}


def _files(inputs: opening.Visibilities) -> list[Location]:
    if isinstance(inputs, xr.DataTree | xr.Dataset):
        raise OptionError("reduce works from files, which its recipe names; write the tree with daskcal.convert first")
    items: Any = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    return [Location.of(item) for item in items]


def _as_whole_band(folder: Location) -> None:
    """A single plane is the whole band, and scripts can count on the one name."""
    for plane, band in _OF_THE_BAND.items():
        if (folder / plane).exists() and not (folder / band).exists():
            (folder / band).write((folder / plane).read())


def step_warnings(summaries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Each once, with the step that first gave it. The first round only finds flags, so its warnings do not count."""
    first_given: dict[str, str] = {}
    for name, summary in summaries.items():
        for text in () if name.startswith(FIRST) else summary.get("warnings", ()):
            first_given.setdefault(text, name)
    return [f"{name}: {text}" for text, name in first_given.items()]


class Reduction:
    """A reduction that is planned but not yet run. `reduce` makes it.

    Attributes
    ----------
    options : dict
        Every option, as given.
    decisions : dict
        Each decision and its reason, in words. Those about antennas are added by `recipe` and `write`.

    Examples
    --------
    >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
    >>> raw.write("raw.zarr")
    >>> daskcal.reduce("raw.zarr").decisions["gain calibrator"]
    'gaincal, by its intent'
    """

    _build_warnings: Sequence[str] = ()

    def __init__(self, inputs: opening.Visibilities, options: ReduceOptions) -> None:
        self._inputs = _files(inputs)
        self._deciding = Deciding(partitions(opening.open(inputs)), options)
        self._budget = current_budget()
        self._data = options.data
        calibrators = [
            part for part in self._deciding.parts if part.field.name in self._deciding.roles.calibrator_names
        ]
        self._pieces = survey.survey_pieces(calibrators, self._budget)
        self.options = options.as_dict()
        self.decisions = self._deciding.reasons
        for title, reason in self.decisions.items():
            log.info("%s: %s", title, reason)
        announce(self._deciding.warnings)

    def __repr__(self) -> str:
        return f"<daskcal.Reduction of {', '.join(self._deciding.roles.targets.names) or 'calibrators'}>"

    def _repr_html_(self) -> str:
        return card_html(repr(self), self.decisions, self.options)

    def graph(self) -> Delayed:
        """The graph of the first look at the calibrators. Nothing runs.

        Returns
        -------
        dask.delayed.Delayed
            The graph, for example to `visualize()`.

        Examples
        --------
        >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
        >>> raw.write("raw.zarr")
        >>> daskcal.reduce("raw.zarr").graph()
        Delayed(...)
        """
        return survey.survey(self._pieces, self._data, self._deciding.antennas)

    def plan(self) -> dict[str, Any]:
        """The chunks, tasks and peak memory of the first look, and the bytes of visibilities that the run writes.

        Returns
        -------
        dict
            "chunks", "chunk_bytes", "threads", "tasks", "rounds", "peak_bytes", "budget_bytes" and "written_bytes".

        Examples
        --------
        >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
        >>> raw.write("raw.zarr")
        >>> daskcal.reduce("raw.zarr").plan()["rounds"]
        True
        """
        samples = sum(math.prod(part.shape) for part in self._deciding.parts)
        return plan_of(
            self.graph(),
            self._budget,
            chunks=len(self._pieces),
            chunk_bytes=survey.SAMPLE_BYTES * max(piece.samples for piece in self._pieces),
            written=_WRITTEN_SAMPLE_BYTES * samples,
            rounds=True,
        )

    @cached_property
    def _steps(self) -> list[Any]:
        before = set(self.decisions)
        (look,) = compute(self.graph(), label="looking at the calibrators")
        steps = recipe_steps(self._deciding.with_survey(look))
        for title in [title for title in self.decisions if title not in before]:
            log.info("%s: %s", title, self.decisions[title])
        return steps

    def recipe(self) -> dict[str, Any]:
        """The recipe that `write` runs. It reads a few dumps of the calibrators, to decide about the antennas.

        Returns
        -------
        dict
            For `run`, which needs an `output` too.

        Examples
        --------
        >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
        >>> raw.write("raw.zarr")
        >>> steps = daskcal.reduce("raw.zarr").recipe()["steps"]
        >>> steps[1]
        {'flag': {'output': 'raw-flags', 'auto': True}}
        """
        inputs = [location.url for location in self._inputs]
        steps = json.loads(json.dumps(self._steps))  # shares no list, for which YAML would write an alias
        return {"description": "A reduction, as daskcal reduce wrote it.", "input": inputs, "steps": steps}

    def _recipe_text(self, folder: Location) -> str:
        recipe = self.recipe()
        steps = recipe.pop("steps")
        recipe |= {"input": [redact(url) for url in recipe["input"]], "output": str(folder), "steps": steps}
        notes = [f"# {title}: {' '.join(reason.split())}\n" for title, reason in self.decisions.items()]
        return "".join(notes) + yaml.safe_dump(recipe, sort_keys=False, default_flow_style=None, width=120)

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> dict[str, Any]:
        """Run the reduction into a folder. The input stays as it is.

        Parameters
        ----------
        output : path or URL
            The folder for the results.
        overwrite : bool, default False
            Replace earlier results.
        resume : bool, default False
            Do only what an interrupted run with the same input and options left undone.

        Returns
        -------
        dict
            As in `reduction.json`: the "decisions", the folders of the "images", and the "warnings": the "doubts"
            about the observation, and those of the steps.

        Examples
        --------
        >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
        >>> raw.write("raw.zarr")
        >>> daskcal.reduce("raw.zarr", correlations="XX", method="dirty", size=32).write("out")["images"]
        {'target1': 'images/target1'}
        """
        started = time.perf_counter()
        folder = Location.of(output)
        recipe = read_recipe(self.recipe(), None, folder.url, {})

        def write_recipe(step: Step, job: Job) -> None:
            """Only once the folder is known to be free."""
            if step.name == recipe.steps[0].name:
                (folder / REDUCTION).remove()
                (folder / RECIPE).write(self._recipe_text(folder).encode())

        (outcome,) = run_recipe(recipe, overwrite, resume, write_recipe)
        if outcome["status"] == "up to date" and (folder / REDUCTION).exists():
            log.info("%s is finished already", folder)
            return dict(json.loads((folder / REDUCTION).read()))
        images = image_folders(self._deciding.roles.targets.names)
        summary = {
            "decisions": self.decisions,
            "images": images,
            "doubts": list(self._build_warnings),
            "warnings": [*self._build_warnings, *step_warnings(step_summaries(folder))],
            "seconds": time.perf_counter() - started,
        }
        with writing(folder):
            for name in images.values():
                _as_whole_band(folder / name)
            (folder / REDUCTION).write(json.dumps(summary, indent=2).encode())
        return summary


plan_reduction = builds_job(Reduction)


@takes(ReduceOptions, inherited_as="image_options")
def reduce(inputs: opening.Visibilities, options: ReduceOptions) -> Reduction:
    """Plan the reduction of a raw observation: flags, calibration, weights, and an image of each target.

    Only metadata are read. docs/reduction.md explains the steps and the decisions.

    Parameters
    ----------
    inputs : path or list of paths
        Measurement Sets, stores, or anything else that `open` reads from files.
    **image_options : optional
        Those of `image`. Its selection, and `data`, apply to the input.

    Returns
    -------
    Reduction
        The lazy job; `.write(folder)` runs it.

    Examples
    --------
    >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
    >>> raw.write("raw.zarr")
    >>> daskcal.reduce("raw.zarr", size=256, stokes="IQUV")
    <daskcal.Reduction of target1>
    """
    return plan_reduction(inputs, options)
