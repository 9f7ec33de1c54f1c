"""The demonstration: a raw observation, with interference and a dead antenna, to a finished image and its report."""

import logging
from pathlib import Path

from daskcal.errors import OutputError
from daskcal.imaging.job import image
from daskcal.io.images import open_image
from daskcal.report.image_plots import compare_images
from daskcal.report.page import write_report
from daskcal.simulation.job import simulate
from daskcal.workflows.reduction.job import reduce

log = logging.getLogger("daskcal")

PICTURE = "before-after.png"
_TARGET = "target1"


def run_demo(folder: Path, overwrite: bool) -> Path:
    """Returns the path of the picture."""
    if (folder / PICTURE).exists() and not overwrite:
        raise OutputError(f"{folder} holds a demo already; pass --overwrite to replace it")
    observation = folder / "observation.ms"
    log.info("simulating %s (a first run also compiles the kernels)", observation)
    simulation = simulate(
        raw=True,
        faults="all",
        antenna_count=16,
        radius="1km",
        times=60,
        scans=10,
        integration="8s",
        duration="6h",
        channels=32,
        channel_width="2MHz",
        sources=25,
        gain_phase="10deg",
        noise=0.4,
        field_of_view="0.6deg",
    )
    simulation.write(observation, overwrite=overwrite)

    size = 256
    cell = "10arcsec"
    reduction = reduce(
        observation, correlations="XX,YY", size=size, cell=cell, weighting="briggs", channels=2, beam="none"
    )
    images = reduction.write(folder / "reduced", overwrite=overwrite)["images"]
    log.info("imaging the raw data for comparison, with all their faults")
    raw = image(observation, field=_TARGET, method="dirty", size=size, cell=cell, weighting="briggs").compute()
    panels = {"Raw data": raw, "After daskcal reduce": open_image(folder / "reduced" / images[_TARGET])}
    compare_images(panels).savefig(folder / PICTURE, dpi=90, bbox_inches="tight")
    log.info("the report is %s", write_report(folder))
    return folder / PICTURE
