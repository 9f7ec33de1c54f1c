"""`convert`: between file formats, chosen by extension."""

from daskcal.data import opening
from daskcal.data.saving import write_visibilities
from daskcal.runtime.types import PathLike


def convert(source: opening.Visibilities, output: PathLike, *, overwrite: bool = False) -> None:
    """Write visibilities to a new Measurement Set (`.ms`) or zarr store (`.zarr`), chunk by chunk."""
    write_visibilities(source, output, overwrite)
