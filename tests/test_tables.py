"""Tables for --input, as people really save them."""

import json

import numpy as np
import pytest
from helpers import SAMPLE, refused, run

ASK = ("contains", SAMPLE, "gateway", "1T", "--input", "-", "--format", "json")
CLEAN = "x_p,z_p\n1.5,-2\n300,4.25\n"


@pytest.mark.parametrize(
    "table",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        "X_P;Z_P\n1,5;-2\n300;4,25\n;\n",
        "sep=;\nx_p;z_p\n1.5;−2\n300;4.25",
        "Sightings, April\n\n# a note\nx_p\tz_p\n1.5\t-2\n\n3e2\t4.25\n",
        "z_p [km], x_p (m)\n-2, 1500\n4.25, 300000\n",
        "1.5,-2\n300,4.25\n",
        "  1.5   -2\n300  4.25\n",
        "across,up\n1.5,-2\n300,4.25\n",
        "x_p,z_p\n,-\n1.5,-2\n300,4.25\n",
        "x_p,z_p\nm,[km]\n1500,-2\n300000,4.25\n",
        "Title\nx_p;z_p (km)\n# m;km\n1500;-2\nx_p;z_p (km)\n# m;km\n300000;4,25\n",
    ],
)
def test_it_reads_like_a_clean_one(table):
    rows = json.loads(run(*ASK, stdin=table).stdout)
    assert [(row["x_p_km"], row["z_p_km"]) for row in rows] == [(1.5, -2), (300, 4.25)]


def test_extra_columns_are_carried_and_columns_can_be_chosen():
    table = "name,a,b,c\nÖl 1,007,2,3\n"
    for columns in ("c,b", "4,3"):
        (row,) = json.loads(run(*ASK, "--columns", columns, stdin=table).stdout)
        assert list(row.values())[:4] == ["Öl 1", "007", 3, 2]


@pytest.mark.parametrize("columns", ["1,2", "east,up"])
def test_a_chosen_column_keeps_its_unit(columns):
    (row,) = json.loads(run(*ASK, "--columns", columns, stdin="east (m),up_km\n1500,2\n").stdout)
    assert (row["x_p_km"], row["z_p_km"]) == (1.5, 2)


def test_an_impulse_past_the_budget_is_refused_by_its_line():
    table = "dv_x,dv_y,dv_z\n1,2,3\n\n10,2,3\n"
    assert "line 4: the impulse is 10.6" in refused("evaluate", *ASK[1:], stdin=table)


def test_a_heading_gives_the_unit_of_angles():
    (row,) = json.loads(run(*ASK, "--space", "sky", stdin="RA (deg),Dec (deg)\n180,-54\n").stdout)
    assert (row["gamma_rad"], row["contained"]) == (pytest.approx(np.pi), True)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "no rows"),
        ("x_p,z_p\n", "no rows"),
        ("x_p,z_p\n1,2\n3,\n", "line 3"),
        ("x_p,z_p\n1,2\n3,nan\n", "line 3, column z_p: 'nan' is not a finite number"),
        ("x_p;z_p\n1,234;2\n", "ambiguous"),
        ("x_p,z_p\n1,5,2,5\n", "decimal mark"),
        ("a,b,c\n1,2,3\n", "cannot tell which"),
        ("x_p,z_p\nmiles,km\n1,2\n", "unit of column"),
        ("x_p,z_p\nkm,km\n1,2\n3,x\n", "line 4"),
        ("a,b\nm,m\n1,2\n", "cannot tell which"),
        ("x_p (miles),z_p\n1,2\n", "unit of column"),
        ("name,x_p,z_p\né,1,2\n".encode("cp1252"), "save the file as UTF-8"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_is_named(table, message):
    assert message in refused(*ASK, stdin=table)


def test_a_million_rows(tmp_path, sample):
    points = np.random.default_rng(0).integers(-3000, 3000, (1_000_000, 2))
    (tmp_path / "in.csv").write_text("x_p,z_p\n" + "\n".join(f"{x},{z}" for x, z in points.tolist()))
    run(*ASK[:5], tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    verdicts = [line.split(",")[2] == "true" for line in (tmp_path / "out.csv").read_text().splitlines()[1:]]
    assert np.array_equal(verdicts, sample["gateway"].at("1T").section.contains(points))


def test_a_table_past_the_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as stream:
        stream.truncate(2**30)
    assert "limit of 256 MiB" in refused(*ASK[:5], tmp_path / "big.csv")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("# One row, in km. Order: JD,x_p,z_p\n2460735.5,1.5,-2\n", "cannot tell which"),
        ("2460735.5 1.5 -2\n", "cannot tell which"),
        ("id,spare,x_p,z_p\n1,2,3\n", "4 headings over rows of 3"),
        ("99999         C2025 03 01.00116 01 43 40.928+28 50 52.71         15.0 V      500\n", "MPC format"),
        ("25017 97 064A   5919 G 19990806205132250 17 35 1726600+347700 56 S\n", "IOD format"),
    ],
)
def test_a_guess_at_the_columns_is_checked(table, message):
    assert message in refused(*ASK, stdin=table)


def test_headings_in_a_comment_and_spare_columns():
    for table in ("# z_p x_p\n-2 1.5\n", "#z_p,x_p\n-2,1.5\n", "1.5,-2,77\n"):
        result = run(*ASK, stdin=table)
        assert [(row["x_p_km"], row["z_p_km"]) for row in json.loads(result.stdout)] == [(1.5, -2)]
    assert "first 2 of its 3" in result.stderr
