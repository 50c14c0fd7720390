"""A user's own dynamics."""

import runpy

import numpy as np
import pytest
import truth
from helpers import ROOT, refused, run, scenario

import rsmaps


def model(tmp_path, *lines):
    path = tmp_path / "model.py"
    path.write_text(
        "import math\nimport numpy as np\ndef acceleration(t, r, v):\n    " + "\n    ".join(lines)
    )
    return {"model": f"{path}:acceleration"}


def test_the_bicircular_example_agrees_with_scipy(tmp_path):
    source = ROOT / "builders" / "bicircular.toml"
    path = rsmaps.build(source, tmp_path / "c.nc")
    reach = rsmaps.open_catalog(path)["gateway"].at("1T")
    world = truth.World(runpy.run_path(source.with_suffix(".py"))["acceleration"], truth.LU, truth.TU)
    for dv in truth.on_sphere(3):
        for found, solve in ((reach.position, world.position), (reach.section, world.section)):
            assert (
                np.linalg.norm(found.evaluate(dv) - solve(truth.GATEWAY, dv, reach.epoch)) <= found.tolerance
            )
    assert "never runs code" in refused("validate", path)
    assert run("validate", path, "--scenario", source, "--samples", 50).exit_code == 0


def test_a_driven_damped_oscillator_in_closed_form(make, tmp_path):
    dynamics = model(tmp_path, "return -2 * v - r + np.array([np.exp(-t), 0, 0])")
    position = make(dynamics, state=[1, 0, 0, 0, 1, 0], epochs=["2 s"])["c"].at(2).position
    r, v = np.array([1, 0, 0]), np.array([0.003, 1.004, -0.005])
    assert position.evaluate([3, 4, -5]) == pytest.approx(
        (r + 2 * (r + v) + [2, 0, 0]) * np.exp(-2), abs=1e-9
    )


def test_no_force_at_all(make, tmp_path):
    reach = make(model(tmp_path, "return [0, 0, 0]"), state=[100, 0, 0, 0, 1, 0], epochs=["1000 s"])["c"].at(
        1000
    )
    # The cone of velocities has the half-angle asin(0.01).
    assert reach.section.envelope().area == pytest.approx(np.pi * 100 / (1 - 1e-4), rel=2e-4)


def test_only_a_build_runs_the_file(make, tmp_path):
    catalog = make(model(tmp_path, "return -r"), state=[1, 0, 0, 0, 1, 0], epochs=["1 s"])
    (tmp_path / "model.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert run("envelope", catalog.path, "c", "1 s").exit_code == 0
    refused("validate", catalog.path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["return -r / math.sqrt(r @ r) ** 3"], "line 4.*numpy's functions"),
        (["return -r if r[0] > 0 else r"], "line 4.*branches"),
        (["a = np.zeros(3)", "a[0] = -r[0]", "return a"], r"line 5.*np\.array"),
        (["return r[:2]"], "three real numbers"),
        (["return 1 / 0"], "line 4.*ZeroDivisionError"),
        (["return ("], "SyntaxError"),
    ],
)
def test_a_function_that_cannot_be_used_is_told_what_to_change(tmp_path, lines, message):
    with pytest.raises(rsmaps.InputError, match=message):
        rsmaps.build(
            scenario(model(tmp_path, *lines), state=[1, 0, 0, 0, 1, 0], epochs=["1 s"]), tmp_path / "c.nc"
        )


def test_numpy_linear_algebra_works(make, tmp_path):
    dynamics = model(tmp_path, "return -398600.435507 * r / np.linalg.norm(r) ** 3 + 0 * np.cross(r, v)")
    state = [7000, 0, 0, 0, 7, 3]
    position = make(dynamics, state=state, epochs=["1 h"])["c"].at("1 h").position
    true = truth.two_body().position(state, [1, 2, 3], 3600)
    assert np.linalg.norm(position.evaluate([1, 2, 3]) - true) <= position.tolerance


def test_a_tanh_switch_long_after_it_has_turned(make, tmp_path):
    dynamics = model(tmp_path, "return np.array([1e-6 * np.tanh((t - 600) / 10), 0, 0])")
    position = make(dynamics, state=[100, 0, 0, 0, 1, 0], epochs=["9000 s"])["c"].at(9000).position
    # The integral of log cosh, far from the switch, is x²/2 - x ln 2 + π²/24.
    pushed = 1e-6 * (8400**2 / 2 - 600 * 9000 + 600**2 / 2 + 100 * np.pi**2 / 12)
    assert position.evaluate([0, 0, 0]) == pytest.approx([100 + pushed, 9000, 0], abs=1e-6)
