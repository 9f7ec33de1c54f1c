import csv

import numpy as np
import pytest
from losoto.h5parm import h5parm

import daskcal
from daskcal.cli.app import run
from tests.support.observations import SOLVE, column, node, small, small_ms


def applycal(dp3, path, solutions, full):
    steps = ["a.correction=fulljones", "a.soltab=[amplitude000,phase000]"]
    if not full:
        steps = ["a.steps=[x,y]", "a.x.correction=amplitude000", "a.y.correction=phase000"]
    dp3(
        f"msin={path}",
        "msout=.",
        "msout.datacolumn=PEER",
        "steps=[a]",
        "a.type=applycal",
        f"a.parmdb={solutions}",
        *steps,
    )
    return column(path, "PEER")


def assert_close(ours, theirs):
    assert np.abs(ours - theirs).max() < 1e-5 * np.abs(theirs).max()


@pytest.mark.parametrize("jones", ["diag", "full"])
def test_dp3_applies_our_gains_and_losoto_opens_them(tmp_path, dp3, jones):
    path, solutions = small_ms(tmp_path, jones=jones, freq_interval=2), tmp_path / "ours.h5"
    daskcal.calibrate(path, **SOLVE, freq_interval=2, jones=jones, corrected="FIXED").write(tmp_path / "out")
    assert run(["convert", str(tmp_path / "out"), str(solutions)]) == 0
    assert_close(column(path, "FIXED"), applycal(dp3, path, solutions, jones == "full"))
    gains, opened = daskcal.open_gains(tmp_path / "out"), h5parm(str(solutions))
    try:
        solset = opened.getSolset("sol000")
        phases, axes = solset.getSoltab("phase000").getValues()
        assert list(solset.getAnt()) == list(axes["ant"]) == gains["antenna_name"].values.tolist()
    finally:
        opened.close()
    np.testing.assert_allclose(phases[..., 0], np.angle(gains["GAIN"][..., 0, 0]), atol=1e-6)
    np.testing.assert_allclose(daskcal.open_gains(solutions)["GAIN"], gains["GAIN"], atol=1e-6)


@pytest.mark.parametrize("mode", ["diagonal", "fulljones"])
def test_we_apply_the_gains_of_dp3(tmp_path, dp3, mode):
    path, solutions = small_ms(tmp_path, jones="full"), tmp_path / "theirs.h5"
    solve = [f"d.mode={mode}", "d.solint=3", "d.nchan=2", "d.modeldatacolumns=[MODEL_DATA]", f"d.h5parm={solutions}"]
    dp3(f"msin={path}", "msout=.", "steps=[d]", "d.type=ddecal", "d.solveralgorithm=directioniterative", *solve)
    assert run(["apply", str(path), str(solutions), "--corrected", "FIXED"]) == 0
    assert_close(column(path, "FIXED"), applycal(dp3, path, solutions, mode == "fulljones"))


def test_a_real_h5parm(shared):
    path = shared / "data" / "solutions" / "3C48.h5"
    opened = h5parm(str(path))
    try:
        solset = opened.getSolsets()[0]
        soltab = next(table for table in solset.getSoltabs() if table.getType() == "amplitude")
        name, values = f"{solset.name}/{soltab.name}", soltab.getValues(retAxesVals=False)
        good = soltab.getValues(retAxesVals=False, weight=True) > 0
    finally:
        opened.close()
    gains = daskcal.open_gains(path, term=name)
    assert float(abs(gains["GAIN"]).where(~gains["FLAG"]).sum()) == pytest.approx(np.nansum(values[good]), rel=1e-6)


def test_uvfits_and_its_measurement_set_give_one_image(shared, real_ms):
    sources = shared / "data" / "uv" / "vlba-m87.uvfits", real_ms("vlba-m87")
    first, second = (daskcal.image(s, method="dirty", size=128, cell="0.2mas").compute()["DIRTY"] for s in sources)
    assert_close(first.to_numpy(), second.to_numpy())


def test_an_image_goes_to_a_column_and_its_sources_to_a_sky_file(tmp_path):
    path = small_ms(tmp_path, gains="none", antenna_count=14, integration="1h", field_of_view="2arcmin", channels=2)
    daskcal.image(path, size=128, cell="2arcsec", iterations=5000, threshold=2e-3).write(out := tmp_path / "out")
    assert run(["predict", str(path), "--model", str(out / "model.fits"), "--name", "IMAGED"]) == 0
    truth = column(path, "MODEL_DATA")
    assert np.linalg.norm(column(path, "IMAGED") - truth) < 0.05 * np.linalg.norm(truth)
    listed = node(daskcal.predict(path, model=out / "sources.skymodel", name="LISTED"))["LISTED"].to_numpy()
    assert np.linalg.norm(listed.reshape(truth.shape) - truth) < 0.3 * np.linalg.norm(truth)


def test_names_stay_text_in_csv(tmp_path):
    names = ["=1+1", "<script>", '@a,"b', "-2+3", "e", "f", "g"]
    daskcal.convert(small().gains.assign_coords(antenna_name=names, direction=["=1+1"]), tmp_path / "gains.csv")
    rows = list(csv.DictReader((tmp_path / "gains.csv").read_text().splitlines()))
    assert {row["antenna_name"] for row in rows} == {"'=1+1", "<script>", "'@a,\"b", "'-2+3", "e", "f", "g"}
    assert {row["direction"] for row in rows} == {"'=1+1"}
    (tmp_path / "sky.csv").write_text("name,ra_deg,dec_deg,flux\n=1+1,60,30,1\n")
    daskcal.convert(tmp_path / "sky.csv", tmp_path / "copy.csv")
    assert "\n'=1+1," in (tmp_path / "copy.csv").read_text()
