"""SAGECal's sky and cluster files."""

import math
from collections.abc import Iterator, Sequence

from daskcal.io.text import Line
from daskcal.sky.formats.angles import checked, sexagesimal
from daskcal.sky.formats.records import Record, base_ten, before_rotation, checked_record

# name, h m s, d m s, I Q U V, one or three spectral terms, RM, two extents, an angle, the reference frequency
COLUMN_COUNTS = (17, 19)
_OTHER_SHAPES = {"S": "shapelet", "D": "disk", "R": "ring"}


def read(lines: Sequence[Line]) -> Iterator[Record]:
    for line in lines:
        line.check_comment()
        cells = line.content.split()
        if not cells:
            continue
        if len(cells) not in COLUMN_COUNTS:
            raise line.error(f"there are {len(cells)} values; a SAGECal source has 17 or 19")
        name = cells[0]
        ra, dec = checked(line, sexagesimal(line, cells[1:4], "Ra", True), sexagesimal(line, cells[4:7], "Dec", False))
        *values, rotation, major, minor, angle, frequency = (
            line.real(cell, f"value {k}") for k, cell in enumerate(cells[7:], 8)
        )
        shape = _OTHER_SHAPES.get(name[0].upper())
        if (major or minor) and shape:
            raise line.error(f"{name} is a {shape}, by its first letter; daskcal predicts points and Gaussians")
        extended = name[0].upper() == "G"
        yield checked_record(
            line,
            name=name,
            ra=ra,
            dec=dec,
            stokes=before_rotation(line, values[:4], rotation, frequency),
            reference_frequency=frequency,
            spectral_terms=base_ten(values[4:]),
            rotation_measure=rotation,
            major=major * extended,
            minor=minor * extended,
            position_angle=angle + math.pi / 2,  # at zero, the first extent lies east to west
        )


def read_clusters(lines: Sequence[Line], known: set[str]) -> dict[str, str]:
    """The cluster of each source that has one."""
    clusters: dict[str, str] = {}
    for line in lines:
        line.check_comment()
        cells = line.content.split()
        if not cells:
            continue
        if len(cells) < 3 or not all(cell.lstrip("+-").isdecimal() for cell in cells[:2]):
            raise line.error("a cluster needs a whole number as its id, a number of chunks, and source names")
        for name in cells[2:]:
            if name not in known or name in clusters:
                raise line.error(f"{name} is " + ("in two clusters" if name in known else "not in the sky model"))
            clusters[name] = f"cluster{cells[0]}"
    return clusters
