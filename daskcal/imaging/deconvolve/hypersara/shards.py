"""One channel's blocks in time, spread over several workers as in the paper. A shard is the blocks of one of them.

In each iteration a shard receives the channel's model, and sends back the image of its dual variable.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskcal.imaging.deconvolve.hypersara.data import ChannelData
from daskcal.imaging.deconvolve.hypersara.iteration import Channel, DataStepper, Orders, Scheme
from daskcal.runtime.memory.sizes import Sized
from daskcal.runtime.types import Array


@dataclass(frozen=True)
class Dual(Sized):
    """A shard's state after its projection. `channel` holds only the data's variables."""

    channel: Channel
    projected: Array
    norms: Array  # of its blocks' residuals, where they were measured


def _samples(data: ChannelData, blocks: slice) -> slice:
    return slice(int(data.edges[blocks.start]), int(data.edges[blocks.stop]))


def shard_of(data: Sequence[ChannelData | None], *, blocks: slice) -> ChannelData | None:
    """From the data of a group of one channel. None if these blocks have no sample."""
    (whole,) = data
    if whole is None or whole.edges[blocks.start] == whole.edges[blocks.stop]:
        return None
    own = _samples(whole, blocks)
    arrays: dict[str, Any] = {name: getattr(whole, name)[own].copy() for name in ("values", "metric", "whitening")}
    edges = whole.edges[blocks.start : blocks.stop + 1] - own.start
    return replace(whole, operator=whole.operator.for_samples(own), edges=edges, **arrays)


def dual_of(data: Sequence[ChannelData | None], block: Mapping[Any, Any], *, blocks: slice) -> dict[str, Any]:
    """A shard's "dual", from its channel's state at the start of a round."""
    (whole,) = data
    if whole is None:
        return {"dual": None}
    (channel,) = block["channels"]
    nothing = np.zeros(0, channel.model.dtype)
    own = {"fidelity": channel.fidelity[_samples(whole, blocks)], "multipliers": channel.multipliers[blocks]}
    state = Channel(**dict.fromkeys(vars(channel), nothing) | own)
    return {"dual": Dual(state, nothing, np.zeros(len(state.multipliers)))}


def _for_blocks(orders: Orders, blocks: slice) -> Orders:
    return replace(orders, bounds=orders.bounds[:, blocks], limits=orders.limits[:, blocks], first_block=blocks.start)


def step_shard(
    data: ChannelData | None,
    before: Mapping[str, Any],
    block: Mapping[str, Array] | None,
    *,
    scheme: Scheme,
    blocks: slice,
    ending: Orders | None,
    beginning: Orders | None,
) -> dict[str, Any]:
    """The data's step at the `ending` of one iteration, and their "pull" at the `beginning` of the next."""
    dual: Dual = before["dual"]
    if data is None:
        return {"dual": dual, "pull": 0}
    state = dual.channel
    norms = dual.norms
    stepper = DataStepper(scheme, data.metric.dtype, len(data.values))
    work = data.operator.workspace(stepper.grids)
    if ending and block:
        stepper.projected[:] = dual.projected
        stepped, norms = stepper.step(0, data, replace(state, model=block["model"]), _for_blocks(ending, blocks), work)
        state = replace(stepped, model=state.model)
    if beginning is None:
        return {"dual": Dual(state, dual.projected[:0], norms)}
    state = stepper.project(0, data, state, _for_blocks(beginning, blocks), work)
    return {"dual": Dual(state, stepper.projected.copy(), norms), "pull": stepper.pull}


def with_duals(block: Mapping[Any, Any], *shards: Mapping[str, Any]) -> dict[Any, Any]:
    """The channel's block at the end of a round, whole again."""
    duals: list[Dual] = [shard["dual"] for shard in shards]
    if duals[0] is None:
        return dict(block)
    names = "fidelity", "multipliers"
    joined = {name: np.concatenate([getattr(dual.channel, name) for dual in duals]) for name in names}
    figures = block["figures"].copy()
    figures[0, 1:] = np.concatenate([dual.norms for dual in duals])
    return {**block, "channels": [replace(block["channels"][0], **joined)], "figures": figures}
