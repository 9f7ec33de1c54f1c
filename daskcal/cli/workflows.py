"""`daskcal run` and `daskcal report`."""

from typing import Annotated, Any

from typer import Argument, Exit, Option

import daskcal
from daskcal.cli import options as shared

SOME_FAILED = 1


def _print_table(rows: list[dict[str, Any]]) -> None:
    width = max(len(row["input"]) for row in rows)
    for row in rows:
        print(f"{row['input']:{width}}  {row['status']:10} {row['seconds']:8.1f} s  {row['message']}".rstrip())


def run(
    recipe: Annotated[str, Argument(metavar="RECIPE.yaml")],
    inputs: Annotated[
        list[str] | None, Argument(metavar="[INPUT...]", help="Paths, URLs or patterns, in place of the recipe's.")
    ] = None,
    output: Annotated[str | None, Option("--output", "-o", metavar="DIR", help="In place of the recipe's.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="STEP.OPTION=VALUE", help="Change an option of a step.")
    ] = None,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
    resume: shared.Resume = False,
    dry_run: shared.DryRun = False,
    graph: shared.Graph = None,
    report: shared.Report = False,
) -> None:
    """Run the steps of a recipe, on one observation or on each of an archive's."""
    with shared.running(dict(locals())):
        from daskcal.workflows import recipes, running

        read, graphs = (
            recipes.read_recipe(recipe, inputs, output, recipes.parse_settings(settings or ())),
            dict[str, Any](),
        )

        def draw(step: Any, job: Any) -> None:
            if (
                graph
                and (title := step.command if step.name == step.command else f"{step.command}: {step.name}")
                not in graphs
            ):
                from daskcal.report.graphs import draw_graphs

                graphs[title] = job.graph()
                draw_graphs(graphs, graph)

        if dry_run:
            print(f"observations {len(running.observations(read))}")
            print(f"steps        {', '.join(step.command for step in read.steps)}; this is the plan of the first")
            draw(read.steps[0], job := running.first_job(read))
            return shared.print_plan(job.plan())
        rows = running.run_recipe(read, overwrite, resume, draw)
    for row in rows if report else ():
        if row["status"] != "failed":
            daskcal.write_report(row["output"])
    _print_table(rows)
    if any(row["status"] == "failed" for row in rows):
        raise Exit(SOME_FAILED)


def report(
    folder: Annotated[str, Argument(metavar="DIR", help="The results of calibrate, image, selfcal or a recipe.")],
) -> None:
    """Write DIR/report.html: one self-contained page of plots and warnings."""
    print(f"Look at {daskcal.write_report(folder)}")
