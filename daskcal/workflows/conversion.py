"""`convert`: between file formats, chosen by content and by extension."""

import os
from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed

from daskcal.data import opening
from daskcal.data.conversion import Conversion
from daskcal.data.location import Location
from daskcal.data.stores.provenance import root_attributes
from daskcal.errors import OptionError, OutputError
from daskcal.runtime.types import PathLike


class _Converting:
    """The input is opened on first use, as gains and skies take another way."""

    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        self._source, self.options = source, options

    def _visibilities(self) -> Conversion:
        options = self.options
        if options["positions"] is None:
            source = opening.open(self._source)
        else:
            from daskcal.data.station import open_station

            source = open_station(self._source, **{k: v for k, v in options.items() if not k.endswith("average")})
        if options["time_average"] is None and options["freq_average"] is None:
            return Conversion(source, source, options if options["positions"] else {})
        from daskcal.calibration.averaging import average

        intervals = {"time_interval": options["time_average"] or 1, "freq_interval": options["freq_average"] or 1}
        return Conversion(average(source, **intervals), source, options)

    def graph(self) -> Delayed:
        return self._visibilities().graph()

    def plan(self) -> dict[str, Any]:
        return self._visibilities().plan()

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> None:
        source = self._source[0] if isinstance(self._source, list | tuple) and len(self._source) == 1 else self._source
        target = Location.of(output)
        if (kind := _kind(source, target)) == "visibilities":
            return self._visibilities().write(output, overwrite=overwrite, resume=resume)
        from daskcal.workflows import exports

        writers: dict[str, Callable[[Any, Location], None]] = exports.WRITERS[kind]
        if target.suffix not in writers:
            raise OptionError(f"{kind} can be written as {', '.join(writers)}, and not as {target.name}")
        if target.exists() and not overwrite:
            raise OutputError(f"{target} exists; pass --overwrite to replace it")
        return writers[target.suffix](source, target)


def _kind(source: Any, target: Location) -> str:
    if hasattr(source, "data_vars") and not hasattr(source, "children"):
        return "gains" if "GAIN" in source else "image" if "DIRTY" in source else "sky"
    if not isinstance(source, str | os.PathLike):
        return "visibilities"
    location = Location.of(source)
    if location.suffix in (".h5", ".h5parm"):
        return "gains"
    if location.local and location.local.is_file():
        return "visibilities" if target.suffix in (".ms", ".zarr") else "sky"
    if (location / "summary.json").exists():
        return "image" if target.suffix == ".fits" else "gains"
    return str((root_attributes(location) or {}).get("daskcal_kind", "visibilities"))


def conversion(
    source: Any,
    *,
    time_average: int | str | None = None,
    freq_average: int | str | None = None,
    positions: PathLike | None = None,
    caltable: PathLike | None = None,
    subband: int | None = None,
    rcu_mode: int = 3,
    integration: str = "1s",
) -> _Converting:
    """The job of `daskcal convert`."""
    return _Converting(source, {name: value for name, value in locals().items() if name != "source"})


def convert(source: Any, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> None:
    """Write visibilities, gains, a sky or a model image in the format that the extension of `output` names.

    Visibilities go to .ms or .zarr, chunk by chunk; gains to .h5, .zarr or .csv; source lists to .skymodel or .csv;
    and the model of an image to .fits.
    """
    conversion(source).write(output, overwrite=overwrite, resume=resume)
