"""The arguments that commands share, and the step from parsed values to a job that runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Annotated, Any

import typer

import daskcal
from daskcal.cli.flags import Running
from daskcal.cli.head_start import read_ahead, solver_compiled_aside
from daskcal.cli.process import load_arrays, starting_up
from daskcal.options.units import format_bytes

Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT...", help="Measurement Sets, zarr stores (paths or URLs), UVFITS or UVH5.")
]
Output = Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")]
Given = dict[str, Any]  # the values of a job's flags, by the names of its options


def resources(running: Running) -> AbstractContextManager[Any]:
    return daskcal.resources(threads=running.threads, scheduler=running.scheduler, memory=running.memory)


def print_plan(plan: dict[str, Any]) -> None:
    scope = " in the first round" if plan["rounds"] else ""
    print(f"chunks       {plan['chunks']}, of up to {format_bytes(plan['chunk_bytes'])}, on {plan['threads']} threads")
    print(f"tasks        {plan['tasks']}{scope}")
    print(f"peak memory  about {format_bytes(plan['peak_bytes'])}")
    print(f"budget       {format_bytes(plan['budget_bytes'])}")
    print(f"written      {format_bytes(plan['written_bytes'])}")


@contextmanager
def started(command: str, inputs: list[str], running: Running) -> Iterator[bool]:
    """With a command's imports done and its resources set. Yields whether a child is compiling its solver."""
    local = running.scheduler is None
    reads_here = local and not running.dry_run
    with ExitStack() as stack:
        with starting_up():
            may_fork = reads_here and running.threads != 1
            compiling = may_fork and stack.enter_context(solver_compiled_aside(command))
            if reads_here:
                read_ahead(inputs)
            load_arrays(local)
            from daskcal.workflows.steps import planner_of

            planner_of(command)

        stack.enter_context(resources(running))
        yield compiling


def execute(command: str, inputs: list[str], output: str | None, given: Given, running: Running) -> None:
    """Plan a command's job, and draw, describe or run it."""
    with started(command, inputs, running) as compiling:
        from daskcal.workflows.steps import build

        job = build(command, inputs, given)
        # A plain calibration has less to compile than the child, so it takes over the child's last kernel.
        if compiling and command == "calibrate" and given["consensus"] is None:
            from daskcal.calibration.solvers.rehearsal import rehearse_residual

            rehearse_residual()
        if running.graph:
            from daskcal.report.graphs import draw_graphs

            draw_graphs({command: job.graph()}, running.graph)
        if running.dry_run:
            print_plan(job.plan())
            return
        job.write(output, overwrite=running.overwrite, resume=running.resume)
    if running.report and output is not None:
        print(f"Look at {daskcal.write_report(output)}")
