"""Which antennas a set of baselines can calibrate, from the shape of their graph alone.

Phases compare only within a connected group. Amplitudes need a loop of odd length: without one the antennas fall into
two sides, and one side's amplitudes can rise as the other's fall.
"""

from typing import NamedTuple

import numpy as np

from daskcal.runtime.compiled import helper, kernel
from daskcal.runtime.types import Array

# Why a gain is flagged. These numbers are stored, as FLAG_CAUSE.
CAUSES = ("none", "too_little_data", "disconnected", "bipartite", "only_noise", "singular")
SOLVED, TOO_LITTLE_DATA, DISCONNECTED, BIPARTITE, ONLY_NOISE, SINGULAR = range(len(CAUSES))

# Per direction, the samples that an antenna needs if it hangs on a single baseline.
_LONE_BASELINE_SAMPLES = 4


class Needs(NamedTuple):
    """What an antenna must have for its gain to be fixed."""

    baselines: int
    samples: int  # for an antenna in a closed loop
    phases: bool  # whether the gain type has them
    amplitudes: bool


@helper
def _tied(links: Array, to: Array, baselines: int, samples: int) -> bool:
    """Whether one antenna's `links` to the antennas `to` have this many baselines and samples."""
    count = total = 0.0
    for q in range(len(links)):
        count += (links[q] > 0) & to[q]
        total += links[q] * to[q]
    return count >= baselines and total >= samples


@helper
def _keep_loops(links: Array, core: Array, needs: Needs) -> None:
    """Take from the `core` every antenna that lies on no closed loop within it."""
    baselines = needs.baselines if needs.baselines > 2 else 2
    shrinking = True
    while shrinking:
        shrinking = False
        for p in range(len(core)):
            if core[p] and not _tied(links[p], core, baselines, needs.samples):
                core[p] = False
                shrinking = True


@helper
def _explore(links: Array, core: Array, side: Array, queue: Array, start: int) -> tuple[int, bool]:
    """Append the group of `queue[start]` to the queue. Returns where it ends, and whether it has an odd loop."""
    side[queue[start]] = 1
    end = start + 1
    odd = False
    while start < end and not (odd and end == len(core)):
        p = queue[start]
        start += 1
        for q in range(len(core)):
            if links[p, q] > 0 and core[q]:
                odd |= side[q] == side[p]
                if side[q] == 0:
                    side[q] = -side[p]
                    queue[end] = q
                    end += 1
    return end, odd


@helper
def _judge_groups(links: Array, core: Array, preference: Array, needs: Needs, causes: Array, work: Array) -> None:
    """The largest sound group is kept; of equals, the one with the preferred antenna."""
    side = work[0]
    queue = work[1]
    start = best_start = best_end = 0
    for seed in preference:
        if core[seed] and side[seed] == 0:
            queue[start] = seed
            end, odd = _explore(links, core, side, queue, start)
            sound = odd or not needs.amplitudes
            unless_best = DISCONNECTED if needs.phases else SOLVED
            for k in range(start, end):
                causes[queue[k]] = unless_best if sound else BIPARTITE
            if sound and end - start > best_end - best_start:
                best_start = start
                best_end = end
            start = end
    for k in range(best_start, best_end):
        causes[queue[k]] = SOLVED


@kernel
def _judge(samples: Array, allowed: Array, preference: Array, needs: Needs, out: tuple[Array, ...]) -> None:
    causes, cores, work = out
    for n in range(len(samples)):
        links = samples[n]
        core = cores[n]
        _keep_loops(links, core, needs)
        _judge_groups(links, core, preference, needs, causes[n], work[n])
        for p in range(len(core)):
            hangs = allowed[n, p] and not core[p]
            if hangs and _tied(links[p], core, needs.baselines, _LONE_BASELINE_SAMPLES * needs.samples):
                for q in range(len(core)):
                    if core[q] and links[p, q] > 0:
                        causes[n, p] = causes[n, q]


def judge(samples: Array, allowed: Array, preference: Array, needs: Needs) -> Array:
    """The cause over (graph, antenna), from the `samples[graph, antenna, antenna]` among the `allowed` antennas."""
    causes = np.full(allowed.shape, TOO_LITTLE_DATA, np.uint8)
    work = np.zeros((len(allowed), 2, allowed.shape[1]), np.int64)  # a kernel that allocates takes longer to compile
    _judge(samples, allowed, preference, needs, (causes, allowed.copy(), work))
    return causes
