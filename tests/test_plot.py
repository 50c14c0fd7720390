import numpy as np
import pytest
from helpers import SAMPLE, refused, run
from matplotlib.figure import Figure

from rsmaps import plot


@pytest.mark.parametrize(
    ("words", "name", "start"),
    [
        ("2T --samples 200", "a.png", b"\x89PNG"),
        ("1T --space sky:relay --degrees --dv-max 5", "a.svg", b"<?xml"),
        ("0.75T 1T", "a.pdf", b"%PDF"),
        ("0.6T --space position --samples 50", "a.png", b"\x89PNG"),
        ("--frames 3", "a.gif", b"GIF8"),
        ("--frames 3 --space position", "a.html", b"<!doctype html>"),
        ("--kind tube", "a.PNG", b"\x89PNG"),
        ("0.5T --kind domains --space sky", "a.png", b"\x89PNG"),
        ("--kind history --space position", "a.png", b"\x89PNG"),
    ],
)
def test_each_kind_and_format(tmp_path, words, name, start):
    assert run("plot", SAMPLE, "gateway", *words.split(), "-o", tmp_path / name).exit_code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_the_envelope_is_drawn_where_it_is_with_units(sample):
    ax, sky = Figure().add_subplot(), sample["gateway"].at("36 h").sky("relay")
    plot.envelope(ax, sky, degrees=True)
    assert ax.patches[0].get_path().get_extents().extents == pytest.approx(np.degrees(sky.envelope().bounds))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("azimuth γ (deg)", "elevation δ (deg)")


def test_history_draws_the_areas(sample):
    ax, case = Figure().add_subplot(), sample["stable"]
    plot.history(ax, case)
    assert ax.lines[0].get_ydata() == pytest.approx([case.at(t).section.envelope().area for t in case.epochs])
    assert "km²" in ax.get_ylabel()


def test_a_name_stays_text(make, tmp_path):
    name = r"$\bad{x$ & <b>"
    assert run("plot", make(name=name).path, name, "0.25T", "-o", tmp_path / "a.svg").exit_code == 0
    assert r"$\bad{x$ &amp; &lt;b&gt;" in (tmp_path / "a.svg").read_text()


def test_what_cannot_be_drawn_leaves_no_file(tmp_path):
    assert ".png, .svg or .pdf" in refused("plot", SAMPLE, "gateway", "1T", "-o", tmp_path / "a.bmp")
    assert "span" in refused("plot", SAMPLE, "gateway", "3T", "-o", tmp_path / "a.png")
    assert not list(tmp_path.iterdir())
