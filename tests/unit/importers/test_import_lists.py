"""Lists of angles and heights, as people and their programs write them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polytomo.errors import InputError
from polytomo.importers.lists import read_list
from polytomo.importers.quantities import ANGLES, HEIGHTS


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("lists") / "list.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


def converted(path, quantity, count):
    reading = read_list(path, quantity, [count])
    return (reading.values * (quantity.factor(reading.unit) or 1)).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0\n7.5\n15\n22.5",
        "Angles of scan 3\n# degrees\n0\n7,5\n\n15\n22,5\n",
        "0, 7.5, 15, 22.5",
        "0,7.5,15,22.5",
        "0;7,5;15;22,5",
        "0,0 7,5 15,0 22,5",
        "[0.0, 7.5, 15.0, 22.5]",
        "0°\n7.5°\n15°\n22.5°",
        "view,angle\n1,0\n2,7.5\n3,15\n4,22.5",
        '"view","angle"\n"1","0"\n"2","7,5"\n"3","15"\n"4","22,5"',
        "Proj: Angle (deg)\n1: 0.0\n2: 7.5\n3: 15.0\n4: 22.5",
        "Log of 4 views\nProjection\tAngle(deg)\tTime(s)\n1\t0\t3\n2\t7,5\t4\n3\t15\t6\n4\t22,5\t7",
        "a1.tif;0\na2.tif;7,5\na3.tif;15\na4.tif;22,5\n;\n",
        "0, 7,5, 15, 22,5",
        "[\n  0,\n  7.5,\n  15,\n  22.5\n]",
        "[ 0.   7.5 15.\n 22.5]",
        "angles,0,7.5,15,22.5",
        "Angle, deg\n0,0\n7,5\n15,0\n22,5",
        "Rad. Dept. wrist scan\n0\n7.5\n15\n22.5\nEnd",
        "# view,angle\n0,0\n1,7.5 # repeated\n2,15\n3,22.5",
        "view,phi,radius_mm\n0,0,100\n1,7.5,101\n2,15,102\n3,22.5,103",
        "n,gradient,stage (°)\n0,5,0\n1,6,7.5\n2,7,15\n3,8,22.5",
        "Angles of the wrist,,\nkV,120,\nview,angle,note\n,deg,\n0,0,\n1,7.5,ok\n"
        "view,angle,note\n2,15,\n3,22.5,\nMean,11,",
        "Projections\tFrames\tExposure(ms)\n4\t1\t500\nProjection\tAngle(deg)\tTime(s)\n"
        "1\t0\t3\n2\t7.5\t4\n3\t15\t6\n4\t22.5\t7",
        "View #,label,angle\n0,run #1,0\n1,run #1,7.5\n2,run #2,15\n3,run #2,22.5",
        "rotationAngle (arcmin)\n0\n450\n900\n1350",
    ],
)  # fmt: skip
def test_angles_as_people_type_them(saved, text):
    assert converted(saved(text), ANGLES, 4) == [0, 7.5, 15, 22.5]


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("view,angle\n0,350\n1,340\n2,330", [350, 340, 330]),
        ("view, angle\n0,350\n1,340\n2,330", [350, 340, 330]),
        ("angle,exposure_ms\n350,500\n340,500\n330,500", [350, 340, 330]),
        ("angle\n0,009\n1,010\n2,005", [0.009, 1.01, 2.005]),
        ("0,5\n1,5\n2,5", [0.5, 1.5, 2.5]),
        ("Angles in radians\n0\n1\n2", np.degrees([0, 1, 2])),
        ("0 rad\n1 rad\n2 rad", np.degrees([0, 1, 2])),
    ],
)
def test_a_header_decides_what_commas_and_numbers_mean(saved, text, angles):
    assert converted(saved(text), ANGLES, 3) == pytest.approx(angles)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("view,angle", "no numbers"),
        ("0\n1S\n22.5", "line 2: '1S' is not a number"),
        ("35O\n340\n330", "line 1: '35O'"),
        ("view,angle\n0,\n1,\n2,", "line 2: column 'angle' is empty"),
        ("view\tangle\n0\t\n1\t\n2\t", "line 2: column 'angle' is empty"),
        ("view,position\n0,\n1,\n2,", "line 2: column 'position' is empty"),
        ("view,angle\n0,#N/A\n1,340\n2,330", "line 2: '#N/A'"),
        ("angle\nNaN\n340\n330", "line 2: 'NaN'"),
        ("view\n0\n1\n2", "'view' heads no list of angles_deg"),
        ("z (mm)\n0\n10\n20", "heads no list"),
        ("view;angle\n0;350\n1;340\n2;n/a", "line 4: 'n/a'"),
        ("view,angle\n0,0\n1,7,5\n2,15", "line 3"),
        ("view,angle\n2,330\n1,340\n0,350", "not in the order of 'view'"),
        ("0,350\n1,340\n2,330", "two ways: as 350, 340, 330, .* or as 0.35, 1.34, 2.33"),
        ("Angles\n0,0\n1,10\n2,20", "two ways"),
        ("990\n1,000\n1,010", "1.000 or 1000"),
        ("5 0\n3 7\n9 15", "2 columns"),
        ("0;500\n1;500\n2;500", "2 columns"),
        ("350, 500\n340, 510\n330, 505", "2 columns"),
        ("stage,exposure\n350,500\n340,510\n330,505", "2 columns"),
        ("tilt angle,rotation\n5,0\n6,10\n7,20", "'tilt angle' and 'rotation'"),
        ("view,time (s)\n0,5\n1,6\n2,8", "'s', which is no unit of angles_deg"),
        ("0\n10\n20\n30", "4 values .* 3 views"),
    ],
)
def test_a_list_that_is_not_clear_is_refused_with_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_list(saved(text), ANGLES, [3])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_heights_in_every_encoding(saved, encoding):
    assert converted(saved("Höhe z (µm)\r\n250\r\n500,5\r\n", encoding), HEIGHTS, 2) == pytest.approx([0.25, 0.5005])


@given(
    st.lists(st.integers(-720_000, 720_000).map(lambda n: n / 1000), min_size=3, max_size=8, unique=True),
    st.permutations(["view", "angle", "radius_mm", "file"]),
    st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["", "Wrist scan, left\r\n", "Rad. Dept.\r\nkV: 120\r\n\r\n"]),
    st.sampled_from(["{}", '"{}"']),
)
def test_any_table_with_a_header_gives_its_angles(saved, angles, columns, dialect, title, quoted):
    separator, mark = dialect
    rows = [
        {"view": view, "angle": f"{angle:.4f}".replace(".", mark), "radius_mm": 100 + view, "file": f"p{view}.tif"}
        for view, angle in enumerate(angles)
    ]
    lines = [separator.join(map(quoted.format, cells)) for cells in [columns, *(map(row.get, columns) for row in rows)]]
    assert converted(saved(title + "\r\n".join(lines)), ANGLES, len(angles)) == angles
