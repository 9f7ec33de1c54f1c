"""Plots of what an observer checks after a reduction."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskcal.report.figures import Plot, legend, name_ticks, panels


def flags(by_step: Mapping[str, Mapping[str, Any]]) -> Plot:
    """From the summaries of the flag steps, in their order."""
    figure, ((by_field, by_antenna, by_channel),) = panels(1, 3, width=4.2)
    summaries = list(by_step.values())
    first = summaries[0]
    last = summaries[-1]
    fields = list(first["fields"])
    stacked = np.zeros(len(fields))
    labels = []
    for step, summary in by_step.items():
        for cause in summary["causes"]:
            shares = 100 * np.array([summary["fields"].get(field, {}).get(cause, 0) for field in fields])
            by_field.bar(range(len(fields)), shares, bottom=stacked)
            labels.append(cause if summary is first else step)
            stacked += shares
    legend(by_field, by_field.containers, labels, ncols=2)
    by_field.set(title="Flags by cause", ylabel="per cent", ylim=(0, 1.45 * stacked.max() or 1))
    name_ticks(by_field.xaxis, fields, rotation=20)
    by_antenna.bar(range(len(last["antennas"])), [100 * share for share in last["antennas"].values()])
    by_antenna.set(title="Flags by antenna", ylim=(0, 100))
    name_ticks(by_antenna.xaxis, list(last["antennas"]), rotation=90)
    for window in last["channels"].values():
        by_channel.plot(np.divide(window["frequencies"], 1e6), np.multiply(window["share"], 100), linewidth=1)
    by_channel.set(title="Flags by channel", xlabel="frequency (MHz)", ylim=(0, 100))
    return figure


def spectra(fluxes: Mapping[str, Mapping[str, Any]]) -> Plot:
    """The fluxes that a bootstrap measured in each band."""
    figure, (row,) = panels(1, len(fluxes), width=min(5.4, 12.6 / len(fluxes)), height=2.6)
    for axes, (name, figures) in zip(row, fluxes.items(), strict=True):
        bands = figures["bands"]
        axes.errorbar(np.divide(bands["frequency_hz"], 1e6), bands["flux_jy"], bands["flux_error_jy"], fmt="o")
        axes.set(xlabel="frequency (MHz)", ylabel="flux (Jy)")
        axes.set_title(name, parse_math=False)
    return figure
