"""One small sky, written in each format and in the ways that people save files."""

import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskcal
from daskcal.sky.formats.makesourcedb import as_text
from daskcal.sky.opening import read_components

SAMPLES = Path(__file__).parent / "samples"
FORMATS = ["sky.skymodel", "sky-bbs.skymodel", "sky.lsm.txt", "sky.lsm.html", "sky.sagecal.txt", "sky.csv"]
RA, DEC = np.radians([15.5, 358.75, 16.0]), np.radians([-0.5, 12.25, -30.0])


def written(tmp_path, content, name="sky.txt"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_sky(name):
    sky = daskcal.open_sky(SAMPLES / name)
    assert sky["name"].to_numpy().tolist() == ["P1", "G2", "P3"]
    np.testing.assert_allclose([sky["ra"], sky["dec"]], [RA, DEC], atol=1e-9)
    np.testing.assert_allclose(sky["stokes"], [[2.5, 0.1, 0.2, -0.05], [1.5, 0, 0, 0], [0.75, 0, 0, 0]])
    np.testing.assert_allclose(
        read_components(sky).spectra(np.array([3e8]))[:, 0, 0], [2.5 * 2**-0.7, 1.5, 0.75 * 2**0.5]
    )
    np.testing.assert_allclose(
        np.degrees([sky["major"][1] * 3600, sky["minor"][1] * 3600, sky["position_angle"][1]]), [60, 30, 120]
    )


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").rstrip().encode(),
        lambda text: text.replace("\n", "  \n\n").replace("-0", "\N{MINUS SIGN}0").encode(),
        lambda text: ("# Ångström's list\n" + text).encode("cp1252"),
    ],
)
def test_files_as_people_save_them(tmp_path, name, save):
    xr.testing.assert_identical(
        daskcal.open_sky(written(tmp_path, save((SAMPLES / name).read_text()))), daskcal.open_sky(SAMPLES / name)
    )


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_a_spreadsheet_with_a_title_and_decimal_commas(tmp_path, delimiter):
    text = (SAMPLES / "sky.csv").read_text().replace(",", delimiter).replace(".", ",").replace("ra_deg", "RA (deg)")
    xr.testing.assert_identical(
        daskcal.open_sky(written(tmp_path, f"My sources\n\n{text}{delimiter * 4}\n")),
        daskcal.open_sky(SAMPLES / "sky.csv"),
    )


@pytest.mark.parametrize("dec", ["-00.30.00", "-00:30:00.0", "-0d30m", "-0.5deg", "-00.29.60", "-0.30.01.5e-12"])
def test_a_declination_of_minus_zero_keeps_its_sign(tmp_path, dec):
    assert daskcal.open_sky(written(tmp_path, f"format = Name Ra Dec I\na 1h2m {dec} 1"))["dec"] == pytest.approx(
        math.radians(-0.5)
    )


def test_curvature_is_in_natural_logarithms_for_tigger_and_common_ones_for_makesourcedb(tmp_path):
    tigger = read_components(written(tmp_path, "#format: ra_d dec_d i spi spi2 freq0\n1 2 1 -0.7 0.3 1e8"))
    lofar = read_components(
        written(tmp_path, "format = Ra, Dec, I, SpectralIndex='[-0.7, 0.3]', ReferenceFrequency='1e8'\n1deg, 2deg, 1")
    )
    found = [sky.spectra(np.array([2e8]))[0, 0, 0] for sky in (tigger, lofar)]
    np.testing.assert_allclose(found, [2 ** (-0.7 + 0.3 * math.log(2)), 2 ** (-0.7 + 0.3 * math.log10(2))])


def test_polarisation_holds_at_the_reference_frequency_of_a_rotation_measure(tmp_path):
    sky = read_components(written(tmp_path, "#format: ra_d dec_d i q u rm freq0\n1 2 1 0.2 0.1 3 1e8"))
    np.testing.assert_allclose(sky.spectra(np.array([1e8]))[0, 0], [1, 0.2, 0.1, 0])
    np.testing.assert_allclose(
        read_components(written(tmp_path, as_text(sky))).spectra(np.array([2e8])), sky.spectra(np.array([2e8]))
    )


def test_what_we_write_we_read(tmp_path):
    sky = daskcal.open_sky(SAMPLES / "sky.skymodel")
    sky["name"][0] = "a,b#c"
    xr.testing.assert_allclose(daskcal.open_sky(written(tmp_path, as_text(read_components(sky)))), sky)


HEAD = "FORMAT = Name, Type, Ra, Dec, I, SpectralIndex, MajorAxis\n\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + "a, POINT, 1:00:00, 91.00.00, 1", "line 3: the declination is 91"),
        (HEAD + "a, POINT, 1:61:00, 9.00.00, 1", "line 3: Ra is 1 61 00"),
        (HEAD + "a, POINT, 15.5, 9.00.00, 1", "line 3: Ra is '15.5'; write it as"),
        (HEAD + "a, POINT, 1:00:00, 9.00.00", "line 3: I is missing"),
        (HEAD + "a, POINT, 1:00:00, 9.00.00, 1_0", "line 3: I is '1_0'"),
        (HEAD + "a, SHAPELET, 1:00:00, 9.00.00, 1", "line 3: the type is 'SHAPELET'"),
        (HEAD + "a, GAUSSIAN, 1:00:00, 9.00.00, 1, [], 3", "line 3: MinorAxis is missing"),
        (HEAD + "a, POINT, 1:00:00, 9.00.00, 1, [-0.7]", "line 3: a spectral index needs"),
        (HEAD + "a, POINT, 1:00:00, 9.00.00, 1, [], 0, 7", "line 3: there are 8 values"),
        (HEAD, "has no sources"),
        ("FORMAT = Name, Ra, I\n", "line 1: the format has no Dec"),
        ("ra,dec,flux\n1,2,3\n1,5,2,5,3", "line 3: 5 values under 3"),
        ("ra,dec,flux,I\n1,2,3,4", "line 1: two columns hold flux"),
        ("ra,dec,magnitude\n1,2,3", "line 1: there is no flux column"),
        ("P1" + " 1" * 16 + "\nP2 1 2", "line 2: there are 3 values"),
        ("S1" + " 1" * 16, "line 1: S1 is a shapelet"),
        ("<HTML><BODY mdltype=SkyModel><TABLE>\n<TR mdltype=Source>", "line 2: the file ends"),
        ("hello", "no known sky model"),
        (b"PK\x03\x04\x00\x00xl/workbook.xml" * 9, "not a text file"),
    ],
)
def test_a_malformed_line_gives_its_file_line_and_cause(tmp_path, text, cause):
    with pytest.raises(daskcal.InputError, match=rf"sky\.txt.*{cause}"):
        daskcal.open_sky(written(tmp_path, text))


def test_html_values_are_never_evaluated(tmp_path):
    text = (SAMPLES / "sky.lsm.html").read_text().replace('mdlval="2.5"', 'mdlval="1+1"')
    with pytest.raises(daskcal.InputError, match=r"line 3: .* is '1\+1'"):
        daskcal.open_sky(written(tmp_path, text))


def patches(name, directions=None):
    return daskcal.open_sky(SAMPLES / name, directions=directions)["patch"].to_numpy().tolist()


def test_directions_from_patches_tags_clusters_and_regions():
    assert patches("sky.skymodel") == ["near", "far", "near"]
    assert patches("sky.lsm.html") == patches("sky.lsm.txt") == ["", "G2", ""]
    assert patches("sky.sagecal.txt", SAMPLES / "clusters.txt") == ["cluster-1", "cluster2", "cluster-1"]
    assert patches("sky.csv", SAMPLES / "facets.reg") == ["equator", "across zero", ""]


@pytest.mark.parametrize(
    ("region", "inside"),
    [
        ("box(15.5, -15, 1d, 36d, 0)", [True, False, True]),
        ("box(15.5, -15, 36d, 1d, 90)", [True, False, True]),
        ("ellipse(5, 7, 18, 1, 35)", [True, True, False]),
        ("circle(10, 0, 40); -circle(15.5, -0.5, 1')", [False, True, True]),
        ("point(16, -20)\npoint(0, 0) # text={b}", [False, False, True]),
    ],
)
def test_region_shapes(tmp_path, region, inside):
    assert [name == "region0" for name in patches("sky.csv", written(tmp_path, f"icrs; {region}"))] == inside


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("image\ncircle(1, 2, 3)", "line 2: .* image coordinates"),
        ("fk5\ncircle(1, 2)", "line 2: a circle cannot have 2"),
        ("1 1 P1 P9", "line 1: P9 is not in"),
    ],
)
def test_bad_directions(tmp_path, text, cause):
    with pytest.raises(daskcal.InputError, match=cause):
        patches("sky.csv", written(tmp_path, text))


def test_voronoi_clusters_are_nearest_to_their_flux_weighted_centres():
    sky = daskcal.simulate(sources=300, directions=7, ra=0, field_of_view="5deg").sky
    ra, dec, flux = sky["ra"].to_numpy(), sky["dec"].to_numpy(), sky["stokes"].to_numpy()[:, 0]
    points = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    members = np.array([sky["patch"] == f"dir{k}" for k in range(7)])
    centres = (members * flux) @ points
    nearest = (points @ (centres / np.linalg.norm(centres, axis=1, keepdims=True)).T).argmax(axis=1)
    np.testing.assert_array_equal(nearest, members.argmax(axis=0))
    assert np.all(np.diff(members @ flux) < 0)


# The number of sources and of patches, or the file's real defect.
SHARED = {
    "3C147-dE-apparent.lsm.html": (60, 10),
    "3c196.sky.txt": (5, 2),
    "3c196.sky.txt.cluster": "holds directions and no fluxes",
    "3c48-SH.skymodel": (1, 1),
    "A-Team_lowres.skymodel": (64, 4),
    "foursources.reg": "holds directions and no fluxes",
    "foursources.skymodel": (4, 4),
    "nans.sky": "line 49: I is 'nan'",
    "patches.sky": None,
    "sector_1-sources-pb.txt": (7751, 1),
}


def test_every_shared_sky_loads_or_names_its_defect(shared):
    folder = shared / "data" / "sky"
    assert {path.name for path in folder.iterdir()} == set(SHARED)
    for name, expected in SHARED.items():
        if isinstance(expected, str):
            with pytest.raises(daskcal.InputError, match=expected):
                daskcal.open_sky(folder / name)
        else:
            sky, text = daskcal.open_sky(folder / name), (folder / name).read_text()
            counted = text.count("POINT") + text.count("GAUSSIAN"), text.count("\n , , ")
            assert (sky.sizes["source"], len(set(sky["patch"].to_numpy()))) == (expected or counted)
    by_region = daskcal.open_sky(folder / "foursources.skymodel", directions=folder / "foursources.reg")
    assert by_region["patch"][0] == "CygA" and len(set(by_region["patch"].to_numpy())) == 4


@pytest.mark.parametrize("value", ["P3", "0.75"])
@pytest.mark.parametrize("name", ["sky.skymodel", "sky.lsm.txt", "sky.sagecal.txt", "sky.csv"])
def test_a_spreadsheet_error_is_no_comment(tmp_path, name, value):
    (tmp_path / name).write_text((SAMPLES / name).read_text().replace(value, "#N/A"))
    with pytest.raises(daskcal.InputError, match=r"line [45]: .*#N/A"):
        daskcal.open_sky(tmp_path / name)
