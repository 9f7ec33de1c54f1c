"""`daskcal reduce`, `run`, `report` and `compile`."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Argument, Exit, Option

import daskcal
from daskcal.cli.execution import Given, Inputs, Output, execute, print_plan, resources
from daskcal.cli.flags import Running, with_flags

SOME_FAILED = 1


def _print_table(rows: list[dict[str, Any]]) -> None:
    width = max(len(row["input"]) for row in rows)
    for row in rows:
        print(f"{row['input']:{width}}  {row['status']:10} {row['seconds']:8.1f} s  {row['message']}".rstrip())


class _Drawing:
    """One picture of the task graphs of a recipe's steps, drawn again as each step is planned."""

    def __init__(self, file: str | None) -> None:
        self._file = file
        self._graphs: dict[str, Any] = {}

    def add(self, step: Any, job: Any) -> None:
        title = step.command if step.name == step.command else f"{step.command}: {step.name}"
        if self._file and title not in self._graphs:
            from daskcal.report.graphs import draw_graphs

            self._graphs[title] = job.graph()
            draw_graphs(self._graphs, self._file)


@with_flags(without=["report"])
def reduce(inputs: Inputs, output: Output, *, given: Given, running: Running) -> None:
    """Flag, calibrate and image a raw observation, and write a report. INPUT stays as it is."""
    execute("reduce", inputs, output, given, replace(running, report=True))


@with_flags()
def run(
    recipe: Annotated[str, Argument(metavar="RECIPE.yaml", help="The steps, with their options.")],
    inputs: Annotated[
        list[str] | None, Argument(metavar="[INPUT...]", help="Paths, URLs or patterns, in place of the recipe's.")
    ] = None,
    output: Annotated[str | None, Option("--output", "-o", metavar="DIR", help="In place of the recipe's.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="STEP.OPTION=VALUE", help="Change an option of a step.")
    ] = None,
    *,
    running: Running,
) -> None:
    """Run the steps of a recipe, on one observation or on each of an archive's."""
    with resources(running):
        from daskcal.workflows.recipes import parse_settings, read_recipe
        from daskcal.workflows.running import first_job, observations, run_recipe

        checked = read_recipe(recipe, inputs, output, parse_settings(settings or ()))
        drawing = _Drawing(running.graph)
        if running.dry_run:
            print(f"observations {len(observations(checked))}")
            print(f"steps        {', '.join(step.command for step in checked.steps)}; this is the plan of the first")
            job = first_job(checked)
            drawing.add(checked.steps[0], job)
            print_plan(job.plan())
            return
        rows = run_recipe(checked, running.overwrite, running.resume, drawing.add)
    for row in rows:
        if running.report and row["status"] != "failed":
            daskcal.write_report(row["output"])
    _print_table(rows)
    if any(row["status"] == "failed" for row in rows):
        raise Exit(SOME_FAILED)


def report(
    folder: Annotated[str, Argument(metavar="DIR", help="The results of any job that writes a folder.")],
) -> None:
    """Write DIR/report.html: one self-contained page of plots and warnings."""
    print(f"Look at {daskcal.write_report(folder)}")


def compile() -> None:
    """Compile the kernels of all usual jobs now, so that no job waits for them."""
    from daskcal.workflows.compiling import compile_kernels

    folder = compile_kernels(lambda title: print(f"compiling for {title}", flush=True))
    print(f"The kernels are under {folder}")
