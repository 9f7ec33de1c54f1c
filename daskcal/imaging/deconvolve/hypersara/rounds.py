"""The loop over rounds: the first bounds, the reweightings, the checkpoints and the end."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskcal.imaging.deconvolve.hypersara.control import CHANCE_SIGMAS, FITTED, ROUND_ITERATIONS, Progress, noise_bounds
from daskcal.imaging.deconvolve.hypersara.data import ChannelData, Scales, precision_for, rms_of
from daskcal.imaging.deconvolve.hypersara.graph import Solver, State
from daskcal.imaging.deconvolve.hypersara.iteration import RELAXATION, Scheme
from daskcal.imaging.deconvolve.hypersara.priors import Levels
from daskcal.imaging.deconvolve.hypersara.review import Verdict
from daskcal.imaging.deconvolve.hypersara.strengths import COOLING_ITERATIONS, Strengths, block_weights
from daskcal.runtime.graphs import compute, persist, task
from daskcal.runtime.progress import progress
from daskcal.runtime.resuming.checkpoints import Checkpoints
from daskcal.runtime.types import Array

log = logging.getLogger("daskcal")

# The least-squares fit need not converge: the limit on the depth takes the residual below a bound that is too loose.
_NNLS_ITERATIONS = 300
# A run with few iterations is cold for its last fifth.
_COOLING_SHARE = 0.8
# In errors of a point's flux. The default tolerance then ignores a change of a tenth of that error in a round.
_FAINT_SIGMAS = 20.0


def _channel_facts(data: Sequence[ChannelData | None], *, blocks: int) -> Array:
    rows = np.zeros((len(data), 5 + blocks))
    for channel, own in enumerate(data):
        if own:
            facts = own.noise, own.peak, own.natural_noise, own.misfit, rms_of(own.values)
            rows[channel] = [*facts, *np.diff(own.edges)]
    return rows


@dataclass(frozen=True)
class Facts:
    """What the client knows of the data. Arrays run over channels, and are zero for an empty one."""

    scales: Scales
    levels: Levels
    natural_noise: Array  # see ChannelData
    misfit: Array  # likewise
    operator_error: Array  # its rms in a whitened sample; no residual can be told from noise below that
    samples: Array  # (channel, block)

    @staticmethod
    def of(solver: Solver, scales: Scales, blocks: int) -> "Facts":
        rows = np.concatenate(compute(*(task(_channel_facts, data, blocks=blocks) for data in solver.data)))
        noise, peak, natural_noise, misfit, rms = rows[:, :5].T
        levels = Levels(noise, peak, math.prod(solver.scheme.shape))
        return Facts(scales, levels, natural_noise, misfit, scales.accuracy * rms, rows[:, 5:])

    def bounds(self, **margin: float) -> Array:
        return noise_bounds(self.samples, self.scales.noise.error[:, None], **margin)

    def rms(self, norms: Array) -> Array:
        """Of a sample in each block."""
        return np.asarray(np.maximum(norms / np.sqrt(np.maximum(self.samples, 1)), self.operator_error[:, None]))

    def by_channel(self, rms: Array) -> Array:
        return np.asarray(np.sqrt((rms**2 * self.samples).sum(axis=1) / np.maximum(self.samples.sum(axis=1), 1)))

    def noise_levels(self, status: Progress) -> Array:
        """Of each block, over what was measured. The noise is no more than the bound, nor than the residual."""
        return self.rms(np.minimum(status.residuals, status.bounds))

    def least_flux(self, status: Progress) -> float:
        """Changes of a fainter model are measured against this, so that an empty field settles."""
        live = self.natural_noise > 0
        errors = self.by_channel(self.noise_levels(status))[live] / (2 * self.natural_noise[live])
        return _FAINT_SIGMAS * float(np.linalg.norm(errors))


def _run_round(
    solver: Solver, before: State, steps: range, bounds: Array, strengths: Strengths
) -> tuple[State, Array, Array]:
    """The new state; each channel's last squared change and its blocks' residuals; and the `drift_sums`."""
    state = solver.iterated(before, steps, bounds, strengths)
    state, (drift,) = state.persisted(solver.drift(before, state))
    drift, *figures = compute(drift, *(block["figures"] for block in state.blocks))
    return state, np.concatenate(figures), drift


@dataclass(frozen=True)
class Rounds:
    """`bounds`, `iterations`, `reweights` and `tolerance` are the options of those names."""

    solver: Solver
    facts: Facts
    bounds: str
    iterations: int
    reweights: int
    tolerance: float

    @property
    def _cooling(self) -> float:
        return min(COOLING_ITERATIONS, _COOLING_SHARE * self.iterations)

    def _nnls_residuals(self) -> Array:
        """The same solver without priors, and with least squares in place of the bounds."""
        solver = replace(self.solver, scheme=Scheme(self.solver.scheme.shape, False, "", RELAXATION))
        state = solver.start(precision_for(self.facts.scales.accuracy))
        bounds = np.zeros(self.facts.samples.shape)
        for done in range(0, _NNLS_ITERATIONS, 2 * ROUND_ITERATIONS):
            steps = range(done + 1, done + 2 * ROUND_ITERATIONS + 1)
            state, figures, _ = _run_round(solver, state, steps, bounds, Strengths(self.facts.levels, 1.0))
        return figures[:, 1:]

    def _start(self, mu: float | str) -> tuple[State, Progress]:
        facts = self.facts
        state = self.solver.start(precision_for(facts.scales.accuracy))
        bounds = facts.bounds()
        if self.bounds == "adaptive":
            bounds = facts.rms(self._nnls_residuals()) * np.sqrt(facts.samples)
        if mu == "noise":
            mu = facts.levels.row_noise / facts.levels.spectral_noise
        elif mu == "paper":
            (mu,) = compute(self.solver.paper_mu(state))
        # The start's own residual may be a far better limit of the noise than one hand's differences are.
        residuals = np.minimum(bounds, facts.misfit[:, None] * np.sqrt(facts.samples))
        status = Progress(bounds, float(mu), latest=residuals.tolist())
        if self.reweights:  # so that the priors do not blur the points of the start
            state = self.solver.reweighted(state, self._strengths(status).at(0), 0)
        return state, status

    def _strengths(self, status: Progress) -> Strengths:
        facts = self.facts
        if self.bounds == "weights":
            return Strengths(facts.levels, status.mu, self._cooling)
        levels = replace(facts.levels, noise=facts.levels.noise * facts.by_channel(facts.noise_levels(status)))
        weights = block_weights(facts.rms(status.residuals), facts.samples, facts.natural_noise)
        return Strengths(levels, status.mu, self._cooling, weights, reweighted=self.reweights > 0)

    def _advance(self, state: State, status: Progress) -> State:
        """One round, after a reweighting if that is due."""
        strengths = self._strengths(status)
        if status.reweights < self.reweights and status.stage_is_over():
            state = self.solver.reweighted(state, strengths.at(status.iteration), status.reweights)
            status.reweights += 1
            status.stage_start = status.iteration
        steps = range(status.iteration + 1, min(status.iteration + ROUND_ITERATIONS, self.iterations) + 1)
        state, figures, drift = _run_round(self.solver, state, steps, status.bounds, strengths)
        status.note(steps[-1], figures, drift, self.facts.least_flux(status))
        return state

    def _settled(self, status: Progress) -> bool:
        """Only a round at the priors' final strength and weights can show it."""
        final = status.reweights >= self.reweights and status.iteration - ROUND_ITERATIONS >= self._cooling
        return final and status.settled(self.tolerance)

    def _fitted(self, status: Progress) -> bool:
        """A block that the limit on the depth keeps from its bound may exceed it by as much as chance allows."""
        allowed = FITTED * status.bounds
        if self.bounds == "measured" and self.reweights:
            allowed = np.maximum(allowed, self.facts.bounds(sigmas=CHANCE_SIGMAS))
        return bool((status.residuals <= allowed).all())

    def _verdict(self, state: State, status: Progress) -> Verdict:
        rms = self.facts.by_channel(self.facts.rms(status.residuals))
        (review,) = compute(self.solver.review(state, rms, self.facts.least_flux(status)))
        return Verdict(self._settled(status), self._fitted(status), review)

    def _ending(self, state: State, status: Progress) -> Verdict | None:
        """The verdict, if the run has converged, can gain nothing more, or has no iterations left."""
        stuck = status.stalled() and (self.bounds != "adaptive" or self._fitted(status))
        if status.iteration >= self.iterations or (self._settled(status) and stuck):
            return self._verdict(state, status)
        if self._settled(status) and self._fitted(status):
            verdict = self._verdict(state, status)
            return verdict if verdict.converged else None
        return None

    def run(self, name: str, mu: float | str, checkpoints: Checkpoints) -> tuple[State, Progress, Verdict]:
        solver = self.solver
        if checkpoints.scalars:
            state = solver.restored(checkpoints)
            status = Progress.restored(checkpoints.scalars)
            log.info("going on from iteration %d", status.iteration)
        else:
            state, status = self._start(mu)
        state = replace(state, best=persist(*state.best))
        with progress(name) as report:
            while True:
                state = self._advance(state, status)
                if status.fits_best() or self._settled(status):
                    status.best = status.ratios.tolist()
                    state = replace(state, best=persist(*solver.models(state.blocks)))
                note = f"iteration {status.iteration}, residual {status.worst:.3f} epsilon"
                report(status.reweights / (self.reweights + 1), note)
                if verdict := self._ending(state, status):
                    return state, status, verdict
                if self.bounds == "adaptive" and status.iteration > self._cooling:
                    status.adapt_bounds()
                if checkpoints.due():
                    solver.save(state, checkpoints, vars(status))
                    state = solver.restored(checkpoints)  # a lost worker then costs only the rounds since
                    state = replace(state, best=persist(*state.best))
