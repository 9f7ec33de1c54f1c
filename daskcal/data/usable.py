"""Which samples count. Every algorithm starts here, and afterwards needs to test only `weight > 0`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskcal.data.selection import UvRange
from daskcal.data.sources import load
from daskcal.runtime.compiled import kernel, plain
from daskcal.runtime.types import Array

# A sample is counted under the first cause that applies.
CAUSES = (
    *("usable", "missing", "flagged", "not_selected", "bad_weight"),
    *("data_not_finite", "model_not_finite", "drop_out"),
)
_USABLE, _MISSING, _FLAGGED, _NOT_SELECTED, _BAD_WEIGHT, _BAD_DATA, _BAD_MODEL, _DROP_OUT = range(len(CAUSES))

_PHRASES = {
    "missing": "missing",
    "not_selected": "outside the selection or autocorrelations",
    "flagged": "flagged",
    "bad_weight": "of zero, negative or non-finite weight (WEIGHT_SPECTRUM, or else WEIGHT)",
    "data_not_finite": "not finite in the data",
    "model_not_finite": "not finite in the model",
    "drop_out": "zero in every correlation, as in a correlator drop-out",
}

# Samples counted at a time. Counting in 32 bits keeps the loop's vectors full.
_LONGEST_RUN = 2**30
_INFINITE = np.float32(np.inf)


@kernel
def _mask(
    parts: Array,
    weight: Array,
    flag: Array,
    lengths: Array,
    whole: Array,
    chosen: Array,
    limits: Array,
    out: tuple[Array, ...],
) -> None:
    """`parts` holds the flat data's real and imaginary parts in turn. `limits` bound the `lengths` in each channel.

    A row that is `whole` lies within them all. Usable zeros are counted as drop-outs too, so that data without any need
    no second pass.
    """
    masked, counts = out
    channels = limits.shape[1]
    per_channel = masked.size // (lengths.size * channels)
    none = np.float32(0)
    for row in range(lengths.size):
        length = lengths[row]
        step = channels if whole[row] & (channels * per_channel <= _LONGEST_RUN) else 1
        for channel in range(0, channels, step):
            start = np.uint64((row * channels + channel) * per_channel)
            stop = start + np.uint64(step * per_channel)
            present = length < np.inf
            if not (present & chosen[row] & (limits[0, channel] <= length) & (length <= limits[1, channel])):
                for k in range(start, stop):
                    counts[(_FLAGGED if flag[k] else _NOT_SELECTED) if present else _MISSING] += 1
                    masked[k] = 0
                continue
            clear = weighted = usable = zeros = np.int32(0)
            for k in range(start, stop):
                w = weight[k]
                real = abs(parts[k + k])
                imaginary = abs(parts[k + k + np.uint64(1)])
                is_clear = flag[k] == 0
                is_weighted = is_clear & (w > none) & (w < _INFINITE)
                is_usable = is_weighted & (real < _INFINITE) & (imaginary < _INFINITE)
                masked[k] = w if is_usable else none
                clear = np.int32(clear + is_clear)
                weighted = np.int32(weighted + is_weighted)
                usable = np.int32(usable + is_usable)
                zeros = np.int32(zeros + (is_usable & (real == none) & (imaginary == none)))
            counts[_FLAGGED] += step * per_channel - clear
            counts[_BAD_WEIGHT] += clear - weighted
            counts[_BAD_DATA] += weighted - usable
            counts[_USABLE] += usable
            counts[_DROP_OUT] += zeros


@kernel
def _zero_cells(parts: Array, zero: Array) -> None:
    for cell in range(parts.shape[0]):
        for k in range(parts.shape[1]):
            if parts[cell, k] != 0:
                zero[cell] = False
                break


def _all_zero(data: Array) -> Array:
    """Over (time, baseline, frequency): whether every correlation is exactly zero."""
    parts = plain(data, np.complex64).view(np.float32)
    zero = np.ones(data.shape[:-1], bool)
    _zero_cells(parts.reshape(-1, parts.shape[-1]), zero.reshape(-1))
    return zero


def _leave_out_drop_outs(data: Array, weight: Array, counts: Array, observed: Any) -> None:
    zeros = counts[_DROP_OUT]
    counts[_DROP_OUT] = 0
    if not zeros or observed is False:
        return
    lost = _all_zero(data)
    if observed is not True and lost.any():
        lost &= _all_zero(load(observed))
    counts[_DROP_OUT] = np.count_nonzero(weight[lost])
    counts[_USABLE] -= counts[_DROP_OUT]
    weight[lost] = 0


def keep_drop_outs(residual: Array, data: Array, weight: Array) -> None:
    """Zero `residual` where `data` dropped out. Minus the model would pass for a measurement.

    NaN, the mark of a flagged gain, stays.
    """
    lost = _all_zero(data)
    if lost.any():
        lost[lost] = ~weight[lost].any(axis=-1)
        values = residual[lost]
        residual[lost] = np.where(np.isnan(values), values, 0)


@dataclass(frozen=True)
class Samples:
    """Visibilities over (time, baseline, frequency, correlation). An unusable one has zero weight and any value."""

    data: Array
    weight: Array
    uvw: Array
    counts: Array  # by CAUSES

    def drop_bad_model(self, bad: Array) -> None:
        """Leave out the samples marked in `bad`, over (time, baseline, frequency)."""
        dropped = np.count_nonzero(self.weight[bad])
        self.weight[bad] = 0
        self.counts[[_USABLE, _BAD_MODEL]] += -dropped, dropped


def load_samples(
    inputs: dict[str, Any], frequencies: Array, baselines: Array | None = None, uv_range: UvRange | None = None
) -> Samples:
    """Read what `Partition.read_samples` deferred. `baselines` is a mask of those to keep.

    `inputs["drop_outs"]` says whether a sample that is zero in every correlation was lost: True, False, or the
    observed data, which must then be zero too.
    """
    data = plain(load(inputs["data"]), np.complex64)
    uvw = plain(load(inputs["uvw"]), np.float64)
    flag = load(inputs["flag"])
    flag = plain(flag if flag.itemsize == 1 else flag != 0).view(np.uint8)
    weight = np.empty(data.shape, np.float32)
    counts = np.zeros(len(CAUSES), np.int64)
    lengths = np.sqrt(uvw[..., 0] ** 2 + uvw[..., 1] ** 2 + 0 * uvw[..., 2])  # NaN in w also means missing
    limits = np.array((uv_range or UvRange()).metres(frequencies), float)
    _mask(
        data.view(np.float32).ravel(),
        plain(load(inputs["weight"]), np.float32).ravel(),
        flag.ravel(),
        lengths.ravel(),
        ((limits[0].max() <= lengths) & (lengths <= limits[1].min())).ravel(),
        np.full(lengths.shape, True if baselines is None else baselines, bool).ravel(),
        limits,
        (weight.ravel(), counts),
    )
    _leave_out_drop_outs(data, weight, counts, inputs.get("drop_outs", True))
    return Samples(data, weight, uvw, counts)


def count_by_cause(counts: Array) -> dict[str, int]:
    return {"total": int(counts.sum())} | dict(zip(CAUSES, map(int, counts), strict=True))


def explain_unusable(counts: Array) -> str:
    causes = [f"{count} are {_PHRASES[cause]}" for cause, count in zip(CAUSES[1:], counts[1:], strict=True) if count]
    return f"no usable visibilities: of {counts.sum()} samples, {', '.join(causes)}"
