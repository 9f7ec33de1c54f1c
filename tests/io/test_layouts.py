"""Antenna lists as people write them. The true positions come from astropy."""

import numpy as np
import pytest
from astropy.coordinates import EarthLocation

import daskcal
from daskcal.io.station.layouts import read_layout
from daskcal.runtime.location import Location

NAMES = ["Pie Town", "Owens Valley", "Hancock"]
SITES = np.array([[-108.12, 34.3, 2365], [-118.28, 37.23, 1196], [-71.99, 42.93, 296]])
XYZ = np.array([axis.value for axis in EarthLocation.from_geodetic(*SITES.T).geocentric]).T


def layout(tmp_path, text):
    (tmp_path / "sites.txt").write_text(text)
    return read_layout(Location.of(tmp_path / "sites.txt"))


def rows(form):
    lines = []
    for name, (lon, lat, height), (x, y, z) in zip(NAMES, SITES, XYZ, strict=True):
        values = {"name": name, "lon": lon, "lat": lat, "height": height, "x": x, "y": y, "z": z}
        lines.append(form.format(**values, radians=np.radians(lon), km=height / 1000))
    return "\n".join(lines)


@pytest.mark.parametrize(
    "text",
    [
        rows("{name},{lon},{lat},{height}"),
        rows("{name} {lon} {lat} {height}"),
        rows('"{name}" {lon} {lat} {height}'),
        rows("{name}\t{lon}\t\t{lat}\t{height}"),
        rows("{name};{lon};{lat};{height};;").replace(".", ","),
        rows("{name} {x} {y} {z}"),
        rows("{x} {y}  {z}\t25\t{name}"),
        rows("{x},{y},{z},25,{name}"),
        "The VLBA, 3 of its sites\n" + rows("{name}, {lon}, {lat}, {height}"),
        "Name,Latitude,Longitude,Height (m)\n" + rows("{name},{lat},{lon},{height}"),
        "# lat lon_rad height (km) site\n" + rows('{lat} {radians} {km} "{name}"'),
        "number,z,y,x,station\n" + rows("7,{z},{y},{x},{name}"),
    ],
)
def test_every_form_gives_the_same_antennas(tmp_path, text):
    antennas = layout(tmp_path, text)
    assert list(antennas.names) == NAMES
    np.testing.assert_allclose(antennas.positions, XYZ, atol=1e-3, rtol=0)


def test_diameters_and_mounts_are_kept(tmp_path):
    for form in ("{x},{y},{z},12,{name},EQUATORIAL", "{name},{x},{y},{z},12,EQUATORIAL"):
        antennas = layout(tmp_path, rows(form))
        assert list(antennas.diameters) == [12] * 3
        assert list(antennas.mounts) == ["EQUATORIAL"] * 3


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ("Brewster,-119.68,,250", "the latitude is missing"),
        ("Brewster,l19.68,48.13", "the longitude is 'l19.68'"),
        ("Brewster,48.13,-119.68,250", "no place on Earth"),
        ("Brewster,#N/A,48.13,250", "a spreadsheet's error"),
        ('Brewster,-119.68,48.13,"1,250"', "thousands separators"),
        ("Station 12 6.87 52.91 15", "12 may be a longitude or part of the name"),
    ],
)
def test_a_faulty_first_line_is_no_title(tmp_path, first, cause):
    with pytest.raises(daskcal.InputError, match=f"line 1: .*{cause}"):
        layout(tmp_path, first + "\n" + rows("{name},{lon},{lat},{height}"))


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_positions_may_have_thousands_separators(tmp_path, marks):
    text = rows("{name};{x:,.4f};{y:,.4f};{z:,.4f}").translate(str.maketrans(",.", marks))
    np.testing.assert_allclose(layout(tmp_path, "name;x;y;z\n" + text).positions, XYZ, atol=1e-3, rtol=0)
