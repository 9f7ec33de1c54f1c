"""What each command's help leads with: two examples, and the options that most runs need."""

from typing import NamedTuple


class Guide(NamedTuple):
    examples: dict[str, str]  # the arguments, by what they do
    usual: str = ""  # flags without their dashes; empty for all


_RUNNING = "threads memory overwrite"
_IMAGE = "output data size cell channels stokes weighting"

GUIDES = {
    "demo": Guide({"Into daskcal-demo/": "", "Again, in a folder of your choice": "first-look --overwrite"}),
    "reduce": Guide(
        {
            "With every choice made from the data": "obs.ms -o out",
            "Polarised images of one target": "obs.ms -o out --target NGC253 --size 1024 --cell 4arcsec --stokes IQUV",
        },
        f"{_IMAGE} flux-calibrator gain-calibrator target selfcal {_RUNNING} resume",
    ),
    "info": Guide(
        {"Scans, fields, windows and antennas": "obs.ms", "How much is flagged": "obs.ms --flags"},
        "flags json field window scan",
    ),
    "plot": Guide(
        {
            "Amplitude against baseline length": "obs.ms -o amp.png --field 3C286 --against length",
            "The phases of each antenna's gains": "cal -o phases.png --show phase",
        },
        "output kind show against data field antennas correlations time-average freq-average term overwrite",
    ),
    "convert": Guide(
        {"To a store, averaged": "obs.ms obs.zarr --time-average 30s", "Gains for DP3 or WSClean": "cal gains.h5"},
        f"time-average freq-average {_RUNNING} resume",
    ),
    "split": Guide(
        {
            "The calibrated targets": "obs.ms target.ms --data CORRECTED_DATA --intent TARGET --time-average 30s",
            "Part of the band": "obs.ms line.zarr --freq-range 1410:1425MHz",
        },
        f"data field window scan time-range freq-range time-average freq-average {_RUNNING}",
    ),
    "repair": Guide({"After a killed write": "obs.ms"}),
    "simulate": Guide(
        {
            "One field, with its true sky and gains": "obs.ms --truth truth --sources 20",
            "Raw data, with calibrators and faults": "raw.ms --raw --faults all",
        },
        "truth raw array antenna-count times integration channels frequency sky sources gains noise seed overwrite",
    ),
    "predict": Guide(
        {
            "A source list, as MODEL_DATA": "obs.ms --model sky.skymodel",
            "An image, through gains by direction": "obs.ms --model img/model.fits --gains cal --name SEEN",
        },
        f"model name beam gains field {_RUNNING}",
    ),
    "calibrate": Guide(
        {
            "Against a source list, every 80 seconds": "obs.ms -o cal --model sky.skymodel --time-interval 80s",
            "Delays and a bandpass on a standard calibrator": (
                "obs.ms -o bp --model 3C286 --term K:type=delay,time=inf --term B:time=inf,freq=1"
            ),
        },
        f"output model data jones time-interval freq-interval term field corrected residual {_RUNNING} report",
    ),
    "bootstrap": Guide(
        {
            "After a bandpass": "obs.ms -o fluxes --gains bandpass",
            "Against a named field": "obs.ms -o fluxes --gains bandpass --reference 3C147",
        },
        f"output gains reference field {_RUNNING}",
    ),
    "polcal": Guide(
        {
            "With the fluxes of a bootstrap": "obs.ms -o polarisation --gains gains --model fluxes",
            "With a calibrator known to be unpolarised": "obs.ms -o polarisation --gains gains --unpolarised J1939",
        },
        f"output gains model unpolarised field {_RUNNING}",
    ),
    "apply": Guide(
        {
            "Correct the data": "obs.ms cal --corrected CORRECTED_DATA",
            "With CASA's tables": "obs.ms cal.B --inner cal.G --inner parallactic --corrected CORRECTED_DATA",
        },
        f"corrected residual inner model data field gain-field interpolation {_RUNNING}",
    ),
    "flag": Guide(
        {
            "Raw data": "obs.ms --auto --shadow --edges 5%",
            "One antenna for a while": "obs.ms --baselines ea05 --time-range 10:00~10:30",
        },
        "auto data quack shadow edges field baselines time-range freq-range restore threads memory",
    ),
    "reweight": Guide(
        {"By the scatter of calibrated data": "obs.ms --data CORRECTED_DATA", "Undo that": "obs.ms --restore"},
        "data field restore threads memory",
    ),
    "image": Guide(
        {
            "CLEAN the corrected data": "obs.ms -o img --data CORRECTED_DATA --size 512 --cell 2arcsec",
            "A HyperSARA cube": "obs.ms -o cube --method hypersara --channels 8 --weighting briggs",
        },
        f"{_IMAGE} method field beam gains {_RUNNING} report",
    ),
    "selfcal": Guide(
        {
            "Phases, then amplitudes": "obs.ms -o self --size 512 --cell 2arcsec",
            "A wide field, in 30 directions": "obs.ms -o self --size 2048 --directions 30 --jones scalar",
        },
        f"{_IMAGE} model rounds time-interval jones directions {_RUNNING} report",
    ),
    "run": Guide(
        {
            "With one option changed": "recipe.yaml --set image.size=1024",
            "On an archive, going on where it stopped": "archive.yaml '2024/*.zarr' -o results --resume",
        }
    ),
    "report": Guide({"Of one run": "cal", "Of all runs in a folder": "results"}),
    "compile": Guide({"Into NUMBA_CACHE_DIR if that is set, and else beside the package": ""}),
}
