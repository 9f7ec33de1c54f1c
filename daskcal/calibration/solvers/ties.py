"""Antennas that share one gain. `ties` holds the number of each antenna's group, and an untied one is its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskcal.errors import OptionError
from daskcal.options.units import listed
from daskcal.runtime.types import Array


def tied_groups(option: Any, antennas: Sequence[str], excluded: Array) -> Array | None:
    """The ties that `option` asks for, if any. Each of its items is one group, given as for `select_antennas`."""
    from daskcal.data.selection import select_antennas  # with xarray, which the solver is compiled without

    groups = list(option) if isinstance(option, list | tuple) else [option]
    if option is None or groups in ([], ["none"]):
        return None
    ties = np.arange(len(antennas))
    taken = np.zeros(len(antennas), bool)
    for group in groups:
        members = select_antennas(antennas, group) & ~excluded & bool(listed(group))
        if members.sum() < 2:
            raise OptionError(
                f"the tie {group!r} has {members.sum()} of the antennas that are solved for, and needs two; "
                "give a whole group in one item, as in 'CS001,CS002' or 'CS*'"
            )
        if (members & taken).any():
            twice = ", ".join(np.array(antennas)[members & taken])
            raise OptionError(f"more than one tie holds {twice}; join them, or leave those out of one with '!'")
        taken |= members
        ties[members] = members.argmax()
    return np.unique(ties, return_inverse=True)[1]


def pooled(values: Array, ties: Array | None, axis: int) -> Array:
    """`values`, with the sum of its group for each antenna along `axis`. Truth values give whether any is true."""
    if ties is None:
        return values
    order = np.argsort(ties, kind="stable")
    starts = np.flatnonzero(np.diff(ties[order], prepend=-1))
    sums = np.add.reduceat(values.take(order, axis), starts, axis, dtype=values.dtype)
    return np.asarray(sums.take(ties, axis))


def pooled_links(links: Array, allowed: Array, ties: Array, least_baselines: int) -> Array:
    """The samples over (graph, antenna, antenna), as if each antenna had all those of its group.

    Only the antennas that are `allowed[graph, antenna]` count, and only groups with enough baselines of their own.
    """
    links = links * allowed[:, :, None] * allowed[:, None]
    enough = pooled(np.count_nonzero(links, axis=2), ties, 1) >= least_baselines
    links *= enough[:, :, None] & enough[:, None]
    shared = pooled(pooled(links, ties, 1), ties, 2)
    shared /= np.maximum(pooled(allowed.astype(np.float32), ties, 1), 1)[:, None]
    shared *= ~np.eye(len(ties), dtype=bool)
    return shared
