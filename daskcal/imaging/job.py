"""`image`, and the lazy job that it returns."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from daskcal.data.images import IMAGE_STORE, UNITS, field_of, fits_name, with_true_frequencies
from daskcal.errors import InputWarning
from daskcal.imaging.deconvolve.registry import LARGE_FORMS, METHODS, method_for
from daskcal.imaging.method import BlankError, Dirty, Method, Outcome, describe_coverage
from daskcal.imaging.problem import ImagingProblem
from daskcal.imaging.products.catalogue import catalogue_text, sky_model_text
from daskcal.imaging.products.finishing import Finished, Finishing, Variables
from daskcal.imaging.products.labels import spectral_attributes
from daskcal.imaging.products.quality import chosen_pixels, spectra_text
from daskcal.imaging.products.verdict import summarise
from daskcal.imaging.samples.visibilities import Coverage
from daskcal.io import opening
from daskcal.io.fits import write_fits
from daskcal.io.images import open_image
from daskcal.io.outputs.folder import OutputFolder
from daskcal.io.outputs.signatures import run_signature
from daskcal.io.zarr.provenance import stamp
from daskcal.io.zarr.write import new_store, new_variables
from daskcal.options.base import without_defaults
from daskcal.options.imaging import ImageOptions
from daskcal.options.signatures import takes
from daskcal.options.units import choice, format_angle
from daskcal.rime.models import described
from daskcal.runtime.graphs import as_task, compute, compute_dataset
from daskcal.runtime.location import Location
from daskcal.runtime.notebooks.collection import dask_collection
from daskcal.runtime.notebooks.display import card_html
from daskcal.runtime.notices import builds_job, with_build_warnings
from daskcal.runtime.resuming.journal import Journal, describe_run
from daskcal.runtime.types import PathLike
from daskcal.sky.facets.polygons import regions_text
from daskcal.sky.facets.shapes import Facets
from daskcal.sky.frames import is_celestial

SOURCES = "sources.csv"
SKY_MODEL = "sources.skymodel"
SPECTRA = "spectra.csv"
FACETS = "facets.reg"
PRODUCTS = [IMAGE_STORE, *map(fits_name, UNITS), SOURCES, SKY_MODEL, SPECTRA, FACETS]


@dask_collection
class Imaging:
    """Imaging that is planned but not yet run. `image` makes it.

    Attributes
    ----------
    options : dict
        Every option that the method uses, the derived ones too.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> daskcal.image(simulation.visibilities, size=32).options["size"]
    '32x32'
    """

    _build_warnings: Sequence[str] = ()

    def __init__(self, method: Method, options: ImageOptions) -> None:
        self._method = method
        self._options = options
        chosen_pixels(options.spectra, method.problem.grid.shape)  # refuses those outside the image
        terms = options.spectral_terms if "spectral_terms" in method.OPTIONS else None
        self._finishing = Finishing(method.problem, has_model=method.HAS_ROUNDS, terms=terms)
        self.options = _options_in_use(method, options)
        primary_beam = self._finishing.primary_beam
        self.options["beam"] = primary_beam.name if primary_beam else "none"
        self._stamp = stamp("image", self.options, opening.identities(method.problem.parts))
        self._attributes = self._stamp | spectral_attributes(method.problem, terms)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name} {self.options[name]}" for name in ("method", "size", "cell", "channels", "stokes"))
        return f"<daskcal.Imaging: {shown}>"

    def _repr_html_(self) -> str:
        return card_html(repr(self), without_defaults(self.options, ImageOptions), self.options)

    @property
    def dirty(self) -> xr.Dataset:
        """The lazy dirty image, PSF and beam.

        Returns
        -------
        Dataset
            DIRTY and PSF over (frequency, polarization, m, l).

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.image(simulation.visibilities, size=32, cell="5arcsec", iterations=10)
        >>> job.dirty["DIRTY"].shape
        (1, 1, 32, 32)
        """
        return Dirty(self._method.problem, self._options).run(Journal()).images.assign_attrs(self._attributes)

    def graph(self) -> Delayed:
        """The graph of the first round. Nothing runs.

        Returns
        -------
        dask.delayed.Delayed
            The graph, for example to `visualize()`.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.image(simulation.visibilities, size=32, cell="5arcsec", iterations=10)
        >>> job.graph()
        Delayed(...)
        """
        return self._method.graph()

    def plan(self) -> dict[str, Any]:
        """The chunks, tasks, peak memory and bytes written that a run is expected to have.

        Returns
        -------
        dict
            "chunks", "chunk_bytes", "threads", "tasks", "rounds", "peak_bytes", "budget_bytes" and "written_bytes".

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.image(simulation.visibilities, size=32, cell="5arcsec", iterations=10)
        >>> job.plan()["rounds"]
        True
        """
        plan = self._method.plan()
        finishing = self._finishing
        plan["peak_bytes"] = max(plan["peak_bytes"], int(finishing.peak_bytes))
        plan["written_bytes"] += int(finishing.written_bytes)
        return plan

    def compute(self) -> xr.Dataset:
        """Run, and keep the result in memory. Nothing is written.

        Returns
        -------
        Dataset
            The images and any sources, with the run's summary as the attribute "summary".

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.image(simulation.visibilities, size=32, cell="5arcsec", iterations=10)
        >>> job.compute()["RESTORED"].shape
        (1, 1, 32, 32)
        """
        outcome, coverage = self._blank_allowed(self._run_in_memory)
        images = outcome.images
        for step in self._finishing.steps():
            images = images.assign(_computed_here(step(Finished(images))))
        summary = self._summary(outcome, coverage, images)
        if outcome.catalogue:
            images = images.merge(outcome.catalogue(images))
        return images.assign_attrs(summary=summary)

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> dict[str, Any]:
        """Run, and write the images as zarr and FITS to a folder.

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
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.image(simulation.visibilities, size=32, cell="5arcsec", iterations=10)
        >>> summary = job.write("images")
        >>> daskcal.open_image("images")["MODEL"].shape
        (1, 1, 32, 32)
        """
        started = time.perf_counter()
        folder = OutputFolder(output, PRODUCTS, overwrite, ImageOptions)
        run = describe_run(self.options, run_signature(self._method.problem.parts, self.options))
        if summary := folder.finished(run, resume):
            return summary
        with folder.running(run, resume) as journal:
            store = folder.place(IMAGE_STORE)
            outcome, coverage = self._blank_allowed(self._run_into, store, journal, overwrite or journal.resumed)
            images = _opened(store)
            for step in self._finishing.steps():
                _add(store, step(Finished(images, store)), label="restoring")
                images = _opened(store)
            summary = self._export(folder, images, outcome, coverage)
            return folder.finish(self._stamp | summary | {"seconds": time.perf_counter() - started})

    def _run(self, journal: Journal) -> Outcome:
        """On a copy of the method, so that what it holds between rounds is freed with the outcome's images."""
        outcome = copy.copy(self._method).run(journal)
        return replace(outcome, images=outcome.images.assign_attrs(self._attributes))

    def _blank_allowed(self, run: Callable[..., tuple[Outcome, Coverage]], *given: Any) -> tuple[Outcome, Coverage]:
        """Data that are zero everywhere still have a PSF. Only a whole pass tells them from drop-outs."""
        try:
            return run(*given)
        except BlankError:
            if type(self._method) is not Dirty:
                raise
        self._method = Dirty(replace(self._method.problem, blank=True))
        outcome, coverage = run(*given)
        notice = InputWarning("the data are zero everywhere, and so is the dirty image")
        return replace(outcome, warnings=[*outcome.warnings, notice]), coverage

    def _run_in_memory(self) -> tuple[Outcome, Coverage]:
        outcome = self._run(Journal())
        images, coverage = compute_dataset(outcome.images, outcome.coverage, label="imaging")
        describe_coverage(coverage, images["SUM_WEIGHT"].to_numpy())  # refuses a run without data
        return replace(outcome, images=with_true_frequencies(images), coverage=delayed(None)), coverage

    def _run_into(self, store: Location, journal: Journal, overwrite: bool) -> tuple[Outcome, Coverage]:
        """The outcome is left without its images and tasks."""
        outcome = self._run(journal)
        with new_store(store, {"": outcome.images}, overwrite) as writes:
            sums = as_task(outcome.images["SUM_WEIGHT"].data)
            coverage, weights, *_ = compute(outcome.coverage, sums, *writes, label="imaging")
            describe_coverage(coverage, weights)  # refuses a run without data
        return replace(outcome, images=xr.Dataset(), coverage=delayed(None)), coverage

    def _summary(self, outcome: Outcome, coverage: Coverage, images: xr.Dataset) -> dict[str, Any]:
        return with_build_warnings(self, summarise(self._method.problem, outcome, coverage, images))

    def _export(self, folder: OutputFolder, images: xr.Dataset, outcome: Outcome, coverage: Coverage) -> dict[str, Any]:
        """Complete the store with what only the finished images tell, and make the other files. Returns the summary."""
        images = _with_band_in_memory(images)
        summary = self._summary(outcome, coverage, images)
        added = {"frequency": images["frequency"].variable.to_base_variable()}
        if outcome.catalogue:
            sources = outcome.catalogue(images)
            added |= {str(key): sources.variables[key] for key in sources}
            images = images.drop_dims("source", errors="ignore").merge(sources)
            summary["sources"] = images.sizes["source"]
        _add(folder.place(IMAGE_STORE), added)
        export_images(folder, images, self._options.spectra)
        problem = self._method.problem
        if problem.view and len(problem.view.facets) > 1:
            folder.place(FACETS).write(regions_text(problem.view.facets, problem.grid, problem.field).encode())
        return summary


def _opened(store: Location) -> xr.Dataset:
    return with_true_frequencies(open_image(store.url))


def _add(store: Location, variables: Variables, label: str | None = None) -> None:
    with new_variables(store, {"": variables}) as writes:
        compute(*writes, label=label)


def _with_band_in_memory(images: xr.Dataset) -> xr.Dataset:
    """The verdict, the catalogue and the FITS files all need these, so they are read once."""
    names = [name for name in ("RESTORED_MFS", "RESIDUAL_MFS") if name in images]
    return images.assign({name: images[name].variable.compute() for name in names})


def _computed_here(variables: Variables) -> Variables:
    """In this process, which holds the images that they are made of."""
    values = dask.compute(*(value.data for value in variables.values()), scheduler="sync", optimize_graph=False)
    return {name: variables[name].copy(data=value) for name, value in zip(variables, values, strict=True)}


def export_images(folder: OutputFolder, images: xr.Dataset, spectra: Any) -> None:
    """The FITS files, spectra and source lists."""
    for name in UNITS:
        if name in images:
            folder.write(fits_name(name), partial(write_fits, images, name))
    if pixels := chosen_pixels(spectra, (images.sizes["m"], images.sizes["l"])):
        folder.place(SPECTRA).write(spectra_text(images, pixels).encode())
    if "source" in images.sizes:
        folder.place(SOURCES).write(catalogue_text(images).encode())
    if images.sizes.get("source") and is_celestial(field_of(images).frame):
        folder.place(SKY_MODEL).write(sky_model_text(images).encode())


def _options_in_use(method: Method, options: ImageOptions) -> dict[str, Any]:
    """The values by name, with the derived ones filled in, and without those that only other methods take."""
    foreign = {name for kind in (*METHODS.values(), *LARGE_FORMS.values()) for name in kind.OPTIONS} - {
        "method",
        *method.OPTIONS,
    }
    values = {name: value for name, value in options.as_dict().items() if name not in foreign}
    grid = method.problem.grid
    values["size"] = f"{grid.width}x{grid.height}"
    values["cell"] = options.cell or format_angle(grid.cell)
    values["stokes"] = method.problem.stokes
    if "mask" in values and np.ndim(options.mask):
        values["mask"] = "an array"
    if "gains" in values:
        values["gains"] = described(options.gains)
        values["facets"] = len(options.facets) if isinstance(options.facets, Facets) else described(options.facets)
    return values | method.derived


@builds_job
def plan_imaging(visibilities: opening.Visibilities, options: ImageOptions) -> Imaging:
    choice(options.method, METHODS, "method")
    method = method_for(ImagingProblem.of(opening.open(visibilities), options))
    return Imaging(method, method.problem.options)


@takes(ImageOptions)
def image(visibilities: opening.Visibilities, options: ImageOptions) -> Imaging:
    """Plan an image, and its deconvolution.

    Only metadata are read. docs/imaging.md, hypersara.md and active-set.md explain the methods.

    Parameters
    ----------
    visibilities : DataTree, Dataset, path or list of paths
        A tree from `open`, one of its partitions, or anything that `open` reads.

    Returns
    -------
    Imaging
        The lazy job; `.compute()` or `.write(folder)` runs it.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> images = daskcal.image(simulation.visibilities, method="dirty", size=32, cell="5arcsec").compute()
    >>> round(float(images["PSF"].max()), 2)
    1.0
    """
    return plan_imaging(visibilities, options)
