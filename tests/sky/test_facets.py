import numpy as np
import pytest

import daskcal
from daskcal.data.schema import Field
from daskcal.errors import InputWarning, OptionError
from daskcal.sky.coordinates import sky_position, unit_vectors
from daskcal.sky.facets.opening import read_facets
from daskcal.sky.facets.pixel_map import FacetMap
from daskcal.sky.facets.polygons import regions_text, subdivided
from daskcal.sky.facets.shapes import Facets
from daskcal.sky.frames import J2000, position_in
from daskcal.sky.pixels import PixelGrid

GRID = PixelGrid(150, 122, 2e-3)
FIELDS = [Field("", 0.02, 0.6), Field("", 3.0, 1.5), Field("", 1.0, -0.2, "galactic")]


def cells(field, seed, count=9):
    l, m = np.random.default_rng(seed).uniform(-0.11, 0.11, (2, count))
    return Facets([f"d{k}" for k in range(count)], *position_in(J2000, l, m, field))


def pixels(field):
    l, m = np.meshgrid(GRID.l, GRID.m)
    return position_in(J2000, l.ravel(), m.ravel(), field)


def painted(facets, field):
    return FacetMap.of(facets, GRID, field).painted(np.arange(len(facets))).ravel()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("field", FIELDS)
def test_every_pixel_has_the_nearest_centre_also_through_the_written_regions(field, seed, tmp_path):
    facets = cells(field, seed)
    nearest = (unit_vectors(*pixels(field)) @ unit_vectors(facets.ra, facets.dec).T).argmax(axis=1)
    np.testing.assert_array_equal(painted(facets, field), nearest)
    (tmp_path / "f.reg").write_text(regions_text(facets, GRID, field))
    read = read_facets(tmp_path / "f.reg")
    assert read.names == facets.names
    np.testing.assert_allclose([read.ra, read.dec], [facets.ra, facets.dec], atol=1e-10)
    np.testing.assert_array_equal(read.in_regions(*pixels(field)), nearest)
    np.testing.assert_array_equal(painted(read, field), nearest)


def test_the_parts_of_the_facets_cover_each_pixel_once():
    pixel_map = FacetMap.of(cells(FIELDS[0], 5), GRID, FIELDS[0])
    covered = np.zeros(GRID.shape, int)
    for facet in range(9):
        for rows, columns in pixel_map.parts(facet, 20):
            assert max(np.ptp(rows), np.ptp(columns)) < 20
            assert (pixel_map.at(rows * GRID.width + columns) == facet).all()
            np.add.at(covered, (rows, columns), 1)
    assert (covered == 1).all()


def test_more_facets_than_directions_keep_the_directions_cells():
    facets = cells(FIELDS[0], 1, count=3)
    more = subdivided(facets, 11, GRID, FIELDS[0])
    assert len(np.unique(painted(more, FIELDS[0]))) == 11
    names = [np.array(own.names)[painted(own, FIELDS[0])] for own in (facets, more)]
    np.testing.assert_array_equal(*names)


def test_shapes_smaller_than_a_block_and_holes_are_found(tmp_path):
    centre = np.degrees(sky_position(0.0091, 0.0092, FIELDS[0]))
    (tmp_path / "f.reg").write_text(
        f"fk5\ncircle({centre[0]},{centre[1]},0.15) # text={{small}}\nbox(5,38,3,2,20)\n-circle(5,38,0.4)\n"
        "ellipse(357,31,2,1,70)\npoint(357,31.1) # text={marked}\n"
    )
    facets = read_facets(tmp_path / "f.reg").with_rest("sky", 0, 0)
    assert facets.names == ["small", "region1", "marked", "sky"]
    ra, dec = pixels(FIELDS[0])
    expected = np.full(len(ra), 3)
    for number, region in enumerate(facets.regions):
        expected[region.contains(ra, dec) & ~facets.excluded[0].contains(ra, dec)] = number
    assert len(np.unique(expected)) == 4
    np.testing.assert_array_equal(painted(facets, FIELDS[0]), expected)
    (tmp_path / "again.reg").write_text(regions_text(facets, GRID, FIELDS[0]))
    again = read_facets(tmp_path / "again.reg").in_regions(ra, dec)
    assert np.count_nonzero((again == 2) != (expected == 2)) <= 2


SKY = """FORMAT = Name, Type, Patch, Ra, Dec, I
, , east, 10.5deg, 30deg
, , west, 00:00:00, +00.00.00
a, POINT, east, 11deg, 30deg, 1
b, POINT, west, 9deg, 30deg, 3
c, POINT, west, {}deg, 30deg, 1
"""


def test_patches_stand_where_the_file_puts_them_or_else_at_their_flux(tmp_path):
    (tmp_path / "sky.txt").write_text(SKY.format(9.4))
    facets = read_facets(tmp_path / "sky.txt")
    assert facets.names == ["east", "west"]
    np.testing.assert_allclose(np.degrees(facets.ra), [10.5, 9.1], atol=1e-3)
    (tmp_path / "sky.txt").write_text(SKY.format(10.4))
    with pytest.warns(InputWarning, match="20% of the sky model's flux is nearer to another patch"):
        read_facets(tmp_path / "sky.txt")
    with pytest.raises(OptionError, match="give a number, a DS9 region file"):
        read_facets(tmp_path / "absent.reg")


def test_gains_lie_where_the_sky_file_places_their_patches(tmp_path):
    """WSClean gives a facet the direction that is nearest to its centre, which the flux's centre may not be."""
    (tmp_path / "sky.skymodel").write_text(
        "format = Name, Type, Patch, Ra, Dec, I\n, , placed, 60.01deg, -30.02deg\n"
        "a, POINT, placed, 60deg, -30deg, 1\nb, POINT, free, 60.1deg, -30deg, 1\n"
    )
    tree = daskcal.simulate(antenna_count=6, times=2, channels=2, dec=-30).visibilities
    gains = daskcal.calibrate(tree, model=tmp_path / "sky.skymodel").gains
    positions = np.degrees([gains["direction_ra"], gains["direction_dec"]]).T
    np.testing.assert_allclose(positions, [[60.01, -30.02], [60.1, -30]])
