"""`selfcal`: image, solve against that image, and repeat."""

import json
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from daskcal.data.gains import GAINS_STORE
from daskcal.data.images import IMAGE_STORE, field_of
from daskcal.data.partition import partitions
from daskcal.errors import OptionError
from daskcal.imaging.job import FACETS, PRODUCTS, export_images
from daskcal.io import opening
from daskcal.io.gains import open_gains
from daskcal.io.images import open_image
from daskcal.io.outputs.folder import SUMMARY, OutputFolder
from daskcal.io.outputs.signatures import run_signature
from daskcal.io.zarr.write import new_store
from daskcal.options.base import declared, without_defaults
from daskcal.options.imaging import SelfcalOptions
from daskcal.options.signatures import takes
from daskcal.rime.models import described
from daskcal.runtime.graphs import compute
from daskcal.runtime.notebooks.collection import dask_collection
from daskcal.runtime.notebooks.display import card_html
from daskcal.runtime.notices import builds_job, with_build_warnings
from daskcal.runtime.resuming.journal import Journal, describe_run
from daskcal.runtime.types import PathLike
from daskcal.sky.facets.polygons import regions_text
from daskcal.workflows.selfcal.judging import grid_of
from daskcal.workflows.selfcal.rounds import Rounds

DIRECTION_GAINS = "direction-gains.zarr"


@dask_collection
class SelfCalibration:
    """Self-calibration that is planned but not yet run. `selfcal` makes it.

    Attributes
    ----------
    options : dict
        Every option that is in use, with the derived ones of the images.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> daskcal.selfcal(simulation.visibilities, rounds=3, size=32)
    <daskcal.SelfCalibration: at most 3 rounds of clean>
    """

    _build_warnings: Sequence[str] = ()

    def __init__(self, tree: xr.DataTree, options: SelfcalOptions) -> None:
        self._tree = tree
        self._spectra = options.spectra
        self._rounds = Rounds(tree, options)
        names = [name for name, option in declared(SelfcalOptions).items() if not option.inherited]
        own = {name: getattr(options, name) for name in names}
        self.options = self._rounds.first_image.options | own | {"model": described(options.model)}

    def __repr__(self) -> str:
        return f"<daskcal.SelfCalibration: at most {self.options['rounds']} rounds of {self.options['method']}>"

    def _repr_html_(self) -> str:
        return card_html(repr(self), without_defaults(self.options, SelfcalOptions), self.options)

    def graph(self) -> Delayed:
        """The graph of the first round of imaging. Nothing runs.

        Returns
        -------
        dask.delayed.Delayed
            The graph, for example to `visualize()`.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=8, times=4, channels=2, sources=1, field_of_view="1arcmin")
        >>> job = daskcal.selfcal(simulation.visibilities, model="MODEL_DATA", rounds=1, size=64, iterations=20)
        >>> job.graph()
        Delayed(...)
        """
        return self._rounds.first_image.graph()

    def plan(self) -> dict[str, Any]:
        """The expected cost of one round of imaging, which needs the most.

        Returns
        -------
        dict
            "chunks", "chunk_bytes", "threads", "tasks", "rounds", "peak_bytes", "budget_bytes" and "written_bytes".

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=8, times=4, channels=2, sources=1, field_of_view="1arcmin")
        >>> job = daskcal.selfcal(simulation.visibilities, model="MODEL_DATA", rounds=1, size=64, iterations=20)
        >>> job.plan()["rounds"]
        True
        """
        return self._rounds.first_image.plan() | {"rounds": True}

    def compute(self) -> xr.DataTree:
        """Run, and keep the best round in memory. Nothing is written.

        Returns
        -------
        DataTree
            The nodes "image", "gains" and "direction_gains", as far as they were made, and the attribute "summary".

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=8, times=4, channels=2, sources=1, field_of_view="1arcmin")
        >>> job = daskcal.selfcal(simulation.visibilities, model="MODEL_DATA", rounds=1, size=64, iterations=20)
        >>> sorted(job.compute().children)
        ['gains', 'image']
        """
        best, summary = self._rounds.run(lambda name, job: job.compute())
        root = xr.Dataset(attrs={"summary": with_build_warnings(self, summary)})
        nodes = {"/": root, "image": best.images, "gains": best.gains, "direction_gains": best.direction_gains}
        return xr.DataTree.from_dict({name: node for name, node in nodes.items() if node is not None})

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> dict[str, Any]:
        """Run, and write the best round to a folder. The input stays as it is.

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
            The summary, as in `summary.json`.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=8, times=4, channels=2, sources=1, field_of_view="1arcmin")
        >>> job = daskcal.selfcal(simulation.visibilities, model="MODEL_DATA", rounds=1, size=64, iterations=20)
        >>> [figures["round"] for figures in job.write("selfcal")["rounds"]]
        [0, 1]
        """
        started = time.perf_counter()
        folder = OutputFolder(output, [*PRODUCTS, GAINS_STORE, DIRECTION_GAINS], overwrite, SelfcalOptions)
        run = describe_run(self.options, run_signature(partitions(self._tree), self.options))
        if summary := folder.finished(run, resume):
            return summary
        with folder.running(run, resume) as journal:
            best, summary = self._rounds.run(partial(_in_journal, journal))
            summary = with_build_warnings(self, summary)
            for name, gains in ((GAINS_STORE, best.gains), (DIRECTION_GAINS, best.direction_gains)):
                if gains is not None:
                    _store(folder, name, gains)
            _store(folder, IMAGE_STORE, best.images)
            export_images(folder, best.images, self._spectra)
            if best.directions:
                text = regions_text(best.directions.facets, grid_of(best.images), field_of(best.images))
                folder.place(FACETS).write(text.encode())
            stamp = {key: best.images.attrs[key] for key in ("format_version", "daskcal_version", "inputs")}
            return folder.finish(stamp | summary | {"options": self.options, "seconds": time.perf_counter() - started})


def _in_journal(journal: Journal, name: str, job: Any) -> xr.Dataset:
    """A step that the interrupted run finished is read, not done again."""
    assert journal.location
    place = journal.location / name
    if not (place / SUMMARY).exists():
        job.write(place.url, overwrite=True)
    reader = open_image if name.endswith("image") else open_gains
    result = reader(place.url).compute()
    summary = json.loads((place / SUMMARY).read())
    return result.assign_attrs(
        summary={key: value for key, value in summary.items() if key not in (*result.attrs, "run", "seconds")}
    )


def _store(folder: OutputFolder, name: str, result: xr.Dataset) -> None:
    attributes = {key: value for key, value in result.attrs.items() if key not in ("summary", "chain")}
    with new_store(folder.place(name), {"": result.drop_attrs(deep=False).assign_attrs(attributes)}, True) as writes:
        compute(*writes)


@builds_job
def plan_selfcal(visibilities: opening.Visibilities, options: SelfcalOptions) -> SelfCalibration:
    if options.method in ("dirty", "beamform"):
        raise OptionError(f"the method {options.method} makes no model to solve against")
    return SelfCalibration(opening.open(visibilities), options)


@takes(SelfcalOptions, inherited_as="imaging")
def selfcal(visibilities: opening.Visibilities, options: SelfcalOptions) -> SelfCalibration:
    """Plan self-calibration: image, solve against that image, and repeat while the image improves.

    Only metadata are read. docs/selfcal.md explains the stages.

    Parameters
    ----------
    visibilities : DataTree, Dataset, path or list of paths
        A tree from `open`, one of its partitions, or anything that `open` reads.
    **imaging : dict
        Any options of `image` but those of facets; and `consensus` and `basis`, which are as for `calibrate`, and tie
        the bands of the directions' gains, or else of the amplitudes.

    Returns
    -------
    SelfCalibration
        The lazy job; `.compute()` or `.write(folder)` runs it.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> daskcal.selfcal(simulation.visibilities, rounds=4, time_interval=2, size=64, weighting="briggs")
    <daskcal.SelfCalibration: at most 4 rounds of clean>
    """
    return plan_selfcal(visibilities, options)
