"""The one way in which daskcal warns: on its log, which the command prints and keeps, and as a Python warning."""

import importlib
import logging
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, ParamSpec, Protocol, TypeVar

from daskcal.errors import DaskcalWarning

log = logging.getLogger("daskcal")
# Without a handler, logging would print each warning a second time in a notebook.
log.addHandler(logging.NullHandler())
# One list of texts for each job that this thread is building; self-calibration builds jobs within its own.
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


def warn(notice: DaskcalWarning) -> None:
    """Tell the user. Call it on the client: a task's warning would stay on its worker."""
    for heard in _listeners.get():
        heard.append(str(notice))
    log.warning("%s", notice)
    warnings.warn(notice, stacklevel=2)


def announce(notices: Iterable[DaskcalWarning]) -> list[str]:
    """Give each distinct warning, and return their texts for a summary."""
    distinct = {str(notice): notice for notice in notices}
    for notice in distinct.values():
        warn(notice)
    return list(distinct)


class _Job(Protocol):
    _build_warnings: Sequence[str]


Arguments = ParamSpec("Arguments")
Job = TypeVar("Job", bound=_Job)


def _plan_again(module: str, name: str, args: Any, kwargs: Any) -> Any:
    """By name, which is how a decorated function can go to another process."""
    return getattr(importlib.import_module(module), name)(*args, **kwargs)


def builds_job(build: Callable[Arguments, Job]) -> Callable[Arguments, Job]:
    """Hand the warnings that `build` gives, in whatever it reads, to the job that it returns.

    The job also learns the call that planned it.
    """

    @wraps(build)
    def listening(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Job:
        heard: list[str] = []
        token = _listeners.set((*_listeners.get(), heard))
        try:
            job = build(*args, **kwargs)
        finally:
            _listeners.reset(token)
        job._build_warnings = heard
        vars(job)["_planned_by"] = partial(_plan_again, build.__module__, build.__name__, args, kwargs)
        return job

    return listening


def with_build_warnings(job: _Job, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary of a run, with the warnings that `builds_job` heard put first. They are not given again."""
    texts = [*job._build_warnings, *summary.get("warnings", ())]
    return summary | {"warnings": list(dict.fromkeys(texts))}
