"""The searches' proofs take a fit to miss by about what it states, all over its box."""

import numpy as np
import pytest

from rsmaps.polynomials.mixed_fits import fit_exact, with_errors
from rsmaps.polynomials.splitting import WHOLE, Box, trimmed

ROUNDING = 1e-11
BOXES = {
    "whole": WHOLE,
    "cap": trimmed(Box(np.full(3, -1.0), np.array([-0.5, 1, 1]))),
    "corner": trimmed(Box(np.full(3, 0.5), np.ones(3))),
    "inner": Box(np.zeros(3), np.full(3, 0.5)),
}


def wave(points):
    phase = 1 + np.array([0.9, -0.6, 0.4, 0.5, 0.004, -0.003, 0.002, 0.005, 0.001])[: len(points)] @ points
    return np.sin(phase)[None, None, None]


def impulses_in(box):
    u = np.random.default_rng(0).uniform(box.lower, box.upper, (5000, 3)).T
    return u[:, np.linalg.norm(u, axis=0) <= 1]


def assert_fairly_stated(fit, box, points):
    x = np.vstack([(points[:3] - box.centre[:, None]) / box.half[:, None], points[3:]])
    terms = (x ** fit.powers[:, :, None]).prod(axis=1)
    miss = np.abs(fit.coefficients.ravel() @ terms - wave(points).ravel()).max()
    assert miss / 2 < fit.miss[0] < max(10 * miss, ROUNDING)


@pytest.mark.parametrize("order", [2, 4, 6, 8])
@pytest.mark.parametrize("name", BOXES)
def test_the_stated_miss_holds_between_the_nodes(name, order):
    box = BOXES[name]
    fit = fit_exact(wave, box, order)
    assert_fairly_stated(fit, box, impulses_in(box))


@pytest.mark.parametrize("order", [3, 4, 5])
@pytest.mark.parametrize("name", BOXES)
def test_it_holds_among_the_errors_too(name, order):
    box = BOXES[name]
    fit = with_errors(fit_exact(wave, box, 8), wave, box, order, 6)
    u = impulses_in(box)
    w = np.random.default_rng(1).normal(size=(6, u.shape[1]))
    assert_fairly_stated(fit, box, np.vstack([u, w / np.linalg.norm(w, axis=0)]))
