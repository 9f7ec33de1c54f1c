"""What a round of self-calibration gives, and the summary of all rounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from daskcal.errors import ConvergenceWarning, DaskcalWarning, QualityWarning
from daskcal.imaging.products.findings import mean_plane
from daskcal.imaging.statistics import robust_rms
from daskcal.rime.facets.matching import in_words
from daskcal.runtime.notices import announce
from daskcal.sky.opening import is_count
from daskcal.workflows.selfcal.directions import Directions


@dataclass(frozen=True)
class Round:
    """One solve and the image that it gave."""

    number: int
    stage: str
    images: xr.Dataset
    gains: xr.Dataset | None = None
    direction_gains: xr.Dataset | None = None
    directions: Directions | None = None
    fell_back: Sequence[str] = ()  # the directions that kept the gains of the round before

    @cached_property
    def rms(self) -> float:
        return robust_rms(mean_plane(self.images, "RESIDUAL"))

    @property
    def figures(self) -> dict[str, Any]:
        last_solved = self.gains if self.direction_gains is None else self.direction_gains
        solve = {} if last_solved is None else last_solved.summary
        return {
            "round": self.number,
            "stage": self.stage,
            "residual_rms": self.rms,
            "peak": float(mean_plane(self.images, "RESTORED").max()),
            "residual_over_data_power": solve.get("residual_over_data_power"),
            "fell_back": ", ".join(self.fell_back),
        }


def _about_directions(best: Round, asked: Any) -> Iterator[DaskcalWarning]:
    if best.directions is None:
        yield QualityWarning("gains for directions did not improve the image, which has none")
        return
    if best.fell_back:
        yield QualityWarning(f"the directions {in_words(best.fell_back)} got worse, and keep their earlier gains")
    count = len(best.directions.models)
    if is_count(asked) and count < int(asked):
        yield QualityWarning(f"the image has sources bright enough for {count} directions, not {asked}")


def summary_of(best: Round, history: list[dict[str, Any]], settled: bool, directions: Any) -> dict[str, Any]:
    """`settled` says that the last stage ended because a round no longer improved the image."""
    notices: list[DaskcalWarning] = []
    if not best.images["MODEL"].any():
        notices.append(QualityWarning("the image has no source to solve against"))
    elif best.number == 0:
        notices.append(QualityWarning("no round improved on the first image"))
    elif not settled:
        text = f"self-calibration had not settled after {len(history) - 1} rounds; raise --rounds"
        notices.append(ConvergenceWarning(text))
    if directions is not None:
        notices += _about_directions(best, directions)
    parts = [part.summary for part in (best.gains, best.direction_gains, best.images) if part is not None]
    warnings = [text for part in parts for text in part["warnings"]] + announce(notices)
    summary = (best.gains.summary if best.gains is not None else {}) | best.images.summary | history[best.number]
    if best.directions:
        summary["facets"] = [own | {"fell_back": own["name"] in best.fell_back} for own in best.directions.figures]
    return summary | {
        "rounds": history,
        "best_round": best.number,
        "converged": bool(settled and summary["converged"]),
        "warnings": list(dict.fromkeys(warnings)),
    }
