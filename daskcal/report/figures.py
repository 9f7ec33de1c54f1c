"""What all plots share. They draw on figures of their own, and leave pyplot's state alone."""

import io
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from daskcal.io.outputs.folder import write_file
from daskcal.options.units import choice
from daskcal.runtime.location import Location
from daskcal.runtime.types import Array, PathLike

_MOST_NAMES = 48
DAY = 86400.0
# Each axis's label, and the size of its unit. Matplotlib's dates count days from the Unix epoch.
_AXES = {
    "time": ("time (UTC)", DAY),
    "row": ("time (UTC)", 1.0),
    "frequency": ("frequency (MHz)", 1e6),
    "length": ("baseline length (kλ)", 1e3),
    "u": ("u (kλ)", 1e3),
    "v": ("v (kλ)", 1e3),
    "phase": ("phase (deg)", 1.0),
    "real": ("real part", 1.0),
    "imaginary": ("imaginary part", 1.0),
    "amplitude": ("amplitude", 1.0),
}


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show this even if pyplot was never imported."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def panels(
    rows: int = 1, columns: int = 1, width: float = 5.4, height: float = 3.4, **options: Any
) -> tuple[Plot, Any]:
    figure = Plot(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def picture_file(file: PathLike, option: str) -> Location:
    target = Location.of(file)
    choice(target.suffix, (".png", ".svg", ".pdf"), f"the extension of {option}")
    return target


def save_picture(figure: Figure, target: Location, dpi: int) -> None:
    write_file(target, lambda path: figure.savefig(path, dpi=dpi))


def label_of(name: str) -> str:
    return _AXES[name][0]


def axis_values(name: str, values: Array) -> Array:
    """In the unit of `label_of`."""
    return np.asarray(values / _AXES[name][1])


def label_axis(axis: Any, name: str, most_ticks: int = 7) -> None:
    axis.set_label_text(label_of(name))
    if name == "time":
        locator = AutoDateLocator(tz="UTC", minticks=2, maxticks=most_ticks)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator, tz="UTC"))


def name_ticks(axis: Any, names: Any, **style: Any) -> None:
    """Users' names are never read as mathematics."""
    places = range(0, len(names), -(-len(names) // _MOST_NAMES))
    axis.set_ticks(places, [str(names[k])[:24] for k in places], parse_math=False, fontsize=7, **style)


def legend(axes: Any, handles: Any, labels: Any, **style: Any) -> None:
    for text in axes.legend(handles, labels, fontsize=7, **style).get_texts():
        text.set_parse_math(False)


def bars(values: dict[str, float], title: str, label: str) -> Plot:
    figure, ((axes,),) = panels(width=max(5.4, min(10.8, 0.25 * len(values))))
    axes.bar(range(len(values)), list(values.values()))
    name_ticks(axes.xaxis, list(values), rotation=90 if len(values) > 7 else 20)
    axes.set(title=title, ylabel=label, ylim=(0, None))
    return figure
