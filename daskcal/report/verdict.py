"""What a reader needs first: in a few lines, what a run made and whether it can be trusted."""

from collections.abc import Iterator, Mapping
from typing import Any

_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6}


def _flux(value: float) -> str:
    prefix = next((prefix for prefix, scale in _PREFIXES.items() if value >= scale), "µ")
    return f"{value / _PREFIXES[prefix]:.3g} {prefix}Jy/beam"


def _about_gains(summary: Mapping[str, Any]) -> str:
    text = "{solved} of {total} intervals have gains, and {converged} converged.".format(**summary["intervals"])
    left = summary.get("residual_over_data_power")
    return text if left is None else f"{text} The residual holds {100 * left:.2g}% of the data's power."


def _about_image(summary: Mapping[str, Any]) -> str:
    rms = summary["residual_rms"]
    rms = next(iter(rms.values())) if isinstance(rms, Mapping) else rms
    text = f"The image's noise is {_flux(rms)}"
    if expected := summary.get("thermal_noise"):
        text += f", {rms / expected:.2f} times what the data allow"
    if "sources" in summary:
        text += f"; {summary['sources']} sources were found"
    return f"{text}. The run {'converged' if summary.get('converged') else 'did not converge'}."


def headlines(summary: Mapping[str, Any]) -> Iterator[str]:
    """Of one job's summary."""
    if counts := summary.get("samples"):
        cross = counts["total"] - counts["not_selected"]
        yield f"{counts['usable'] / max(cross, 1):.0%} of the selected samples were usable."
    if "intervals" in summary:
        yield _about_gains(summary)
    if summary.get("residual_rms"):
        yield _about_image(summary)
