"""A new observable needs its own class, its name and its reader. This one is of the velocity too."""

import numpy as np
import pytest
import truth
from helpers import J2, LOW_ORBIT
from hypothesis import given
from hypothesis import strategies as st

from rsmaps.dynamics.crossings import Nominal
from rsmaps.estimation import loading
from rsmaps.files.sighting import Sighting
from rsmaps.observables.coordinates import KILOMETRES, Coordinates
from rsmaps.observables.names import OBSERVABLES
from rsmaps.observables.observable import Observable, Setting

WORLD, SITE = truth.two_body(j2=truth.EARTH_J2), np.array([20000.0, -9000.0, 14000.0])
OBSERVER = [{"name": "site", "position": SITE.tolist()}]
# The rate is given as the km that it covers in so many seconds, so that one sigma suits both coordinates.
SECONDS, SIGMA = 1000.0, 0.002
TIMES = np.linspace(3500, 9000, 12)
pytestmark = pytest.mark.filterwarnings("ignore:.*behind the Earth")


class Ranging(Observable):
    name = "ranging"
    names = "range", "rate"
    coordinates = Coordinates(names, (KILOMETRES,) * 2, names, names, names)
    needs_observer = True

    def values(self, states):
        sights = states[:3] - self.setting.observers[:3]
        ranges = np.linalg.norm(sights, axis=0)
        return np.array([ranges, SECONDS * (sights * states[3:]).sum(axis=0) / ranges])


@pytest.fixture(autouse=True)
def ranging(monkeypatch):
    def read(columns, selection):
        rows = zip(columns["time_s"], columns["values"], strict=True)
        sigmas = np.array(columns["sigmas"])
        return [Sighting("row", time, "ranging", row, sigmas) for time, row in rows if selection.takes("")]

    monkeypatch.setitem(OBSERVABLES, "ranging", Ranging)
    monkeypatch.setattr(loading, "sightings_from_columns", read)


def true_values(start, burns, times):
    """By differences of the range, so that it shares no formula with `Ranging`."""
    state, now = np.array(start), 0.0
    for time, dv in burns:
        state, now = WORLD.state(state, [0, 0, 0], time - now, now) + np.r_[0, 0, 0, dv] / 1e3, time
    path = WORLD.fly(state, [0, 0, 0], max(times) + 1 - now, now, dense_output=True).sol

    def ranges(times):
        return np.linalg.norm(path(times)[:3].T - SITE, axis=1)

    return np.c_[ranges(times), SECONDS * (ranges(times + 0.05) - ranges(times - 0.05)) / 0.1]


def tracked(start, burns, times=TIMES, sigmas=(SIGMA, SIGMA)):
    noise = np.random.default_rng(0).normal(0, sigmas, (len(times), 2))
    return {"time_s": times, "values": true_values(start, burns, times) + noise, "sigmas": sigmas}


@pytest.fixture(scope="module")
def watch(make):
    known = {"position": "5 m", "velocity": "5 mm/s", "acceleration": "1e-7 m/s2"}
    keys = {"dv_max": "1 m/s", "burn": {"until": "3000 s"}, "span": "9000 s", "uncertainty": known}
    return make(J2, OBSERVER, state=LOW_ORBIT, **keys)["c"]


def test_it_has_a_map_with_an_envelope_and_an_inverse(make):
    found = make(J2, OBSERVER, state=LOW_ORBIT, span="5000 s")["c"].at(4000).map("ranging:site")
    impulses = truth.in_ball(6)
    true = np.vstack([true_values(LOW_ORBIT, [(1e-9, dv)], np.array([4000.0])) for dv in impulses])
    assert found.evaluate(impulses) == pytest.approx(true, abs=found.tolerance.max())
    assert found.contains(true).all() and not found.contains(true + 1000).any()
    assert (np.linalg.norm(found.min_impulse(true), axis=1) <= np.linalg.norm(impulses, axis=1)).all()


def test_its_derivatives_in_a_window_are_those_of_its_values(watch):
    found, at = watch.at(8000).map("ranging"), np.array([8000.0])
    changes = [true_values(LOW_ORBIT, [(1000, step)], at) for step in 0.1 * np.r_[np.eye(3), -np.eye(3)]]
    jacobian = np.vstack(changes[:3]) - np.vstack(changes[3:])
    strongest = np.linalg.svd(jacobian)[0][:, 0]
    assert abs(found.sensitive_direction(burn=1000) @ strongest) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("sigmas", [(SIGMA, SIGMA), (1000.0, SIGMA)], ids=["both", "the rate alone"])
def test_explain_finds_a_burn_and_a_coast_from_it(watch, sigmas):
    assert watch.explain(tracked(LOW_ORBIT, [], sigmas=sigmas)).verdict == "coast"
    found = watch.explain(tracked(LOW_ORBIT, [(1800, [0.3, 0.4, 0])], sigmas=sigmas))
    assert (found.verdict, found.observables) == ("burn", ("ranging",) * len(TIMES))
    assert found.cost_range[0] < 0.5 < found.cost_range[1] < 0.7
    assert found.burn_range[0] < 1800 < found.burn_range[1]


def test_explain_finds_a_long_or_a_second_burn_needless_from_it(watch):
    found = watch.explain(tracked(LOW_ORBIT, [(1800, [0.3, 0.4, 0])]), max_burns=2, max_duration="5 min")
    assert [(burn.cost, burn.duration) for burn in found.burns] == [(pytest.approx(0.5, abs=0.05), 0)]
    assert found.cost_range[0] < 0.5 < found.cost_range[1]


def test_an_orbit_is_fitted_to_it(make):
    start = np.add(LOW_ORBIT, [0.3, -0.2, 0.1, 1e-4, 2e-4, -1e-4])
    sightings = tracked(start, [], np.linspace(100, 20000, 40), sigmas=(1.0, SIGMA))
    fit = make(J2, OBSERVER, state=LOW_ORBIT, epochs=["10 s"], fit={"sightings": sightings})["c"].fit
    error = fit.state - start
    # χ² for six numbers passes these once in a thousand times.
    assert 0.38 < error @ np.linalg.solve(fit.covariance, error) < 22.5
    # One site hardly sees the orbit turn about its line to the Earth's centre. It does see the radius.
    assert abs(error[0]) < 0.002
    assert fit.observables == ("ranging",) * 40
    assert "m rms" in fit.message


@pytest.mark.parametrize("name", ["position", "section", "sky"])
@given(seed=st.integers(0, 1000), has_light_time=st.booleans())
def test_partials_and_targets_agree_with_values(name, seed, has_light_time):
    random = np.random.default_rng(seed)
    position, velocity, observer, drift = random.normal(size=(4, 3)) * [[2e4], [3], [4e4], [20]]
    nominal = Nominal(1000.0, position, velocity, 1.0, 1000.0)
    observable = OBSERVABLES[name](Setting.at(nominal, 0.0, observer, drift if has_light_time else None))
    state = np.r_[position - observable.delays * velocity, velocity][:, None]

    step = random.normal(size=(6, 1)) * 1e-3
    change = (observable.values(state + step) - observable.values(state - step)) / 2
    assert observable.partials(state)[:, :, 0] @ step == pytest.approx(
        change, abs=1e-6 * np.abs(change).max()
    )

    # The trajectory meets its own target, at the event's time or on the way along a ray.
    targets = observable.targets(observable.values(state))
    offset = np.append(state[:3], 0.0) - targets.points[:, 0]
    if targets.directions is not None:
        ray = targets.directions[:, 0]
        assert offset @ ray > 0
        offset -= ray * (offset @ ray) / (ray @ ray)
    assert offset == pytest.approx(np.zeros(4), abs=1e-5)
