"""`write_report`: one self-contained HTML page about a folder of results."""

import json
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import xarray as xr

from daskcal.data.gains import GAINS_STORE, TERMS_GROUP
from daskcal.data.images import IMAGE_STORE
from daskcal.errors import InputError
from daskcal.io.gains import open_gains
from daskcal.io.images import open_image
from daskcal.io.outputs.folder import REPORT, SUMMARY
from daskcal.io.outputs.staging import settle
from daskcal.report import gain_plots, image_plots, markup
from daskcal.report.figures import bars, panels
from daskcal.report.reduction import is_reduction, reduction_sections
from daskcal.report.verdict import headlines
from daskcal.runtime.location import Location
from daskcal.runtime.resuming.journal import writing
from daskcal.runtime.types import PathLike

_MOST_DIRECTIONS = 4
_MOST_SOURCES = 20
_SOURCE_FORMATS = {"ra_deg": ".8f", "dec_deg": ".8f", "flux": ".4g", "flux_error": ".2g"}
_NOT_FIGURES = (
    "daskcal_kind",
    "format_version",
    "run",
    "options",
    "inputs",
    "warnings",
    "rounds",
    "samples",
    "flagged_gain_fraction",
)


def _gains(table: xr.Dataset, title: str) -> Iterator[str]:
    """Curves for each antenna in the first direction, if they have room; and maps of the others."""
    yield markup.heading(title, 3)
    for direction in range(min(table.sizes["direction"], _MOST_DIRECTIONS)):
        for against in [dim for dim in ("time", "frequency") if table.sizes[dim] > 1] or ["time"]:
            if direction or table.sizes["antenna_name"] > gain_plots.MOST_PANELS:
                yield markup.picture(gain_plots.gains(table, against, direction), f"gains against {against}")
            else:
                yield markup.picture(gain_plots.curves(table, "amplitude", against), f"gains against {against}")
                yield markup.picture(gain_plots.curves(table, "phase", against), f"phases against {against}")
    names = ("flags", "convergence", "residuals") if "ITERATIONS" in table else ("flags",)
    for name in names:
        yield markup.picture(getattr(gain_plots, name)(table), name)


def _images(images: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[str]:
    yield "<h3>Images</h3>"
    for name in ("RESTORED", "RESIDUAL", "MODEL", "DIRTY", "MVDR"):
        if name in images:
            yield markup.picture(image_plots.image(images, name), name)
    yield markup.picture(image_plots.residuals(images), "residuals")
    if images.sizes["frequency"] > 1:
        yield markup.picture(image_plots.spectra(images, summary.get("options", {}).get("spectra")), "spectra")
    if "HISTORY_RESIDUAL" in images:
        yield markup.picture(image_plots.convergence(images), "convergence")
    if count := images.sizes.get("source"):
        columns = [images[f"source_{name}"][:_MOST_SOURCES].to_numpy() for name in _SOURCE_FORMATS]
        rows = (map(format, row, _SOURCE_FORMATS.values()) for row in zip(*columns, strict=True))
        yield f"<h3>The brightest of {count} sources</h3>" + markup.table(rows, _SOURCE_FORMATS)


def _rounds(rounds: list[dict[str, Any]]) -> str:
    figure, ((axes,),) = panels()
    axes.semilogy([row["residual_rms"] for row in rounds], "o-")
    axes.set(title="Residual rms", xlabel="round", ylabel="Jy/beam")
    return (
        "<h3>Rounds</h3>" + markup.table((row.values() for row in rounds), rounds[0]) + markup.picture(figure, "rounds")
    )


def _section(folder: Location, titled: bool) -> Iterator[str]:
    if titled:
        yield markup.heading(folder.name)
    if is_reduction(folder):
        yield from reduction_sections(folder)
        return
    summary = json.loads((folder / SUMMARY).read())
    tables = {name: open_gains((folder / name).url) for name in folder.children() if name.endswith(GAINS_STORE)}
    for term in (folder / GAINS_STORE / TERMS_GROUP).children():
        if term != "zarr.json":
            tables[f"Term {term}"] = open_gains(folder.url, term=term)
    images = open_image(folder.url) if (folder / IMAGE_STORE).exists() else xr.Dataset()
    yield markup.verdict(list(headlines(summary)), summary.get("warnings", ()))
    rows = [("input", [entry["location"] for entry in summary.get("inputs", ())])]
    for key, value in summary.items():
        if key not in _NOT_FIGURES and value != []:
            rows.append((key.replace("_", " "), value))
    yield f"<details><summary>Figures</summary>{markup.table(rows)}</details>"
    options = ((key.replace("_", "-"), value) for key, value in summary.get("options", {}).items() if value is not None)
    yield f"<details><summary>Options</summary>{markup.table(options)}</details>"
    if "rounds" in summary:
        yield _rounds(summary["rounds"])
    if counts := summary.get("samples"):
        shares = {
            cause.replace("_", " "): 100 * count / counts["total"]
            for cause, count in counts.items()
            if cause != "total"
        }
        yield markup.picture(bars(shares, "Samples by cause", "per cent"), "samples by cause")
    if images:
        yield from _images(images, summary)
    for name, table in tables.items():
        yield from _gains(table, name.removesuffix(".zarr").capitalize() if name.endswith(".zarr") else name)


def _holds_result(folder: Location) -> bool:
    return (folder / SUMMARY).exists() or is_reduction(folder)


def write_report(folder: PathLike) -> str:
    """Write one self-contained page, `report.html`, about a folder of results.

    Parameters
    ----------
    folder : str or path
        A folder or URL to which a job has written, or one whose folders hold such results.

    Returns
    -------
    str
        Where the page is.

    Raises
    ------
    InputError
        If the folder holds no finished result.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import daskcal
    >>> tree = daskcal.simulate(antenna_count=6, times=4, channels=1, gains="none").visibilities
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     summary = daskcal.image(tree, method="dirty", size=32).write(folder)
    ...     pathlib.Path(daskcal.write_report(folder)).name
    'report.html'
    """
    root = Location.of(folder)
    settle(root)
    if not root.exists() or (root.local and root.local.is_file()):
        raise InputError(f"{root} is not a folder")
    inside = (root / name for name in root.children())
    places = [root] if _holds_result(root) else list(filter(_holds_result, inside))
    if not places:
        raise InputError(f"{root} holds no finished result: there is no {SUMMARY} in it or in its folders")
    title = escape(f"daskcal report: {root.name}")
    parts = [
        markup.HEAD,
        f"<title>{title}</title><h1>{title}</h1>",
        *(part for place in places for part in _section(place, place != root)),
        "</html>",
    ]
    with writing(root):
        (root / REPORT).write("\n".join(parts).encode())
    return str(root / REPORT)
