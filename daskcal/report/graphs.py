"""Pictures of task graphs, without Graphviz. Tasks of one kind share a box, so a graph of any size can be read."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from dask.core import toposort
from dask.delayed import Delayed
from dask.utils import key_split

from daskcal.report.figures import panels, picture_file, save_picture
from daskcal.runtime.types import PathLike

# Tasks that only pick, join or reshape.
_PLUMBING = {
    "list",
    "getitem",
    "select",
    "from-value",
    "concatenate",
    "finalize",
    "get",
    "tuple",
    "array",
    "rechunk-merge",
    "rechunk-split",
}


def task_kinds(graph: Delayed) -> tuple[Counter[str], set[tuple[str, str]]]:
    """The number of tasks of each kind, in the order in which the kinds first run; and which kinds feed which."""
    dependencies = graph.__dask_graph__().get_all_dependencies()  # type: ignore[attr-defined]
    counts: Counter[str] = Counter()
    edges: set[tuple[str, str]] = set()
    sources: dict[Any, set[str]] = {}
    for key in toposort(dependencies, dependencies):
        kind = key_split(key)
        feeding = set().union(*(sources[other] for other in dependencies[key]))
        sources[key] = feeding if kind in _PLUMBING else {kind}
        if kind not in _PLUMBING:
            counts[kind] += 1
            edges |= {(source, kind) for source in feeding if source != kind}
    return counts, edges


def _draw(axes: Any, counts: Counter[str], edges: set[tuple[str, str]]) -> None:
    levels: dict[str, int] = {}
    for kind in counts:
        above = [levels[source] for source, target in edges if target == kind and source in levels]
        levels[kind] = 1 + max(above, default=-1)
    places = {}
    boxes = {}
    for kind, level in levels.items():
        row = [other for other in levels if levels[other] == level]
        places[kind] = ((row.index(kind) + 0.5) / len(row), -level)
        style = {"boxstyle": "round", "facecolor": "#e3edf9", "edgecolor": "#41699b"}
        boxes[kind] = axes.text(
            *places[kind], f"{kind.replace('_', ' ')}\n{counts[kind]}", ha="center", va="center", fontsize=8, bbox=style
        )
    for source, target in sorted(edges):
        span = levels[target] - levels[source]
        arrow = {
            "arrowstyle": "->",
            "color": "#777" if span > 0 else "#c2410c",
            "connectionstyle": f"arc3,rad={0 if span == 1 else 0.3}",
        }
        ends = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        axes.annotate("", places[target], places[source], arrowprops=arrow | ends, zorder=2)
    axes.set(xlim=(0, 1), ylim=(-max(levels.values(), default=0) - 0.5, 0.5))
    axes.set_axis_off()


def draw_graphs(graphs: Mapping[str, Delayed], file: PathLike) -> None:
    """Side by side, under their titles. A red arrow goes back to an earlier kind, as in an iteration."""
    target = picture_file(file, "--graph")
    figure, (row,) = panels(1, len(graphs), width=4.2, height=6.5)
    for axes, (title, graph) in zip(row, graphs.items(), strict=True):
        _draw(axes, *task_kinds(graph))
        axes.set_title(title, parse_math=False)
    save_picture(figure, target, dpi=80)
