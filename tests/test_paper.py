"""The method of Zhou, Armellin, Qiao and Li (arXiv:2502.11280), against their published figures."""

import numpy as np
import pytest
import truth
from helpers import KEPLER, ROOT

import rsmaps

# In 1e-5 LU².
AREAS = {
    **{"0.1T": 1.5595, "0.2T": 6.2254, "0.3T": 12.948, "0.4T": 17.466, "0.45T": 14.828, "0.5T": 4.0509},
    **{"0.55T": 17.955, "0.6T": 38.746, "0.7T": 59.457, "0.8T": 48.261, "0.9T": 18.523, "1T": 54.043},
}
ANGLES = {"method": "angles", "tolerance": "1e-5 LU"}


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper") / "paper.nc"
    return rsmaps.open_catalog(rsmaps.build(ROOT / "builders" / "paper.toml", path))


def test_numbers_of_subdomains(paper):
    maps = [
        paper[name].at(epoch).section
        for name, epoch in (("angles", "1T"), ("angles", "0.1T"), ("angles-early", "0.1T"))
    ]
    assert [found.patch_count for found in maps] == [29, 8, 18]
    assert maps[0].crossing == "inversion"


@pytest.mark.parametrize("epoch", AREAS)
def test_areas(paper, epoch):
    angles, default = (paper[name].at(epoch).section for name in ("angles", "default"))
    for shape in (angles.envelope(method="anchors"), angles.envelope(), default.envelope()):
        assert 1e5 * shape.area / truth.LU**2 == pytest.approx(AREAS[epoch], rel=0.012)


def test_the_sky(make):
    watcher = {"name": "o", "orbit": "nrho-9-2", "tolerance": "1e-3 rad"}
    sky = make(observer=watcher, orbit="nrho-stable", epochs=["1T"], **ANGLES)["c"].at("1T").sky("o")
    assert sky.envelope(method="anchors").area == pytest.approx(0.0986, abs=5e-5)
    # The paper's estimate alone gives 13, but leaves one patch 14 thresholds off, which is then split.
    assert sky.patch_count == 14


def test_anchors_agree_with_rays(paper):
    rays, anchors = (
        paper["angles"].at("1T").section.envelope(method=method) for method in ("rays", "anchors")
    )
    assert rays.symmetric_difference(anchors).area < 1e-4 * rays.area


def test_the_alpha_shape_keeps_concavities(paper):
    shape = paper["angles"].at("0.9T").section.envelope(method="anchors")
    true = paper["default"].at("0.9T").section.envelope()
    assert shape.area - true.area < (true.convex_hull.area - true.area) / 3


def test_the_index_p(paper):
    angles = rsmaps.validate(paper, "angles", samples=1000, envelope="anchors")
    assert max(check.p_index for check in angles if check.space == "section") <= 0.0658
    default = rsmaps.validate(paper, "default", samples=1000)
    assert max(check.p_index for check in default if check.space == "section") <= 1e-7


def test_angles_maps_agree_with_scipy_and_with_the_default_on_sensitivity(paper):
    reach = paper["angles"].at("0.3T")
    for dv in truth.on_sphere(5):
        true = truth.crtbp().section(truth.STABLE, dv, reach.epoch)
        assert np.linalg.norm(reach.section.evaluate(dv) - true) <= 1.25 * reach.section.error
    default = paper["default"].at("0.3T").section
    assert reach.section.sensitive_direction() @ default.sensitive_direction() > 0.999


def test_questions_off_the_sphere_point_to_the_default_method(paper):
    reach = paper["angles"].at("1T")
    for query in (
        lambda: reach.section.evaluate([1, 0, 0]),
        lambda: reach.section.min_impulse([0, 0]),
        lambda: reach.section.envelope(dv_max=5),
        lambda: reach.position.evaluate([10, 0, 0]),
    ):
        with pytest.raises(rsmaps.MapError, match="default method"):
            query()
    with pytest.raises(rsmaps.MapError, match="angles"):
        paper["default"].at("1T").section.envelope(method="rays")


def test_inversion_fails_at_perilune_and_the_automatic_choice_is_newton(make):
    forced, newton, auto = (
        make(epochs=["0.5T"], crossing=way, **ANGLES)["c"].at("0.5T")
        for way in ("inversion", "newton", "auto")
    )
    assert (forced.section.status, auto.section.crossing) == ("not-converged", "newton")
    dv = truth.on_sphere(6)
    assert auto.section.evaluate(dv) == pytest.approx(newton.section.evaluate(dv), abs=1e-5)
    true = [truth.crtbp().section(truth.GATEWAY, one, auto.epoch) for one in dv]
    assert np.abs(auto.section.evaluate(dv) - true).max() <= 1e-5 * truth.LU


def test_angles_in_a_model_with_dimensions(make):
    state = [7000, 0, 0, 0, 7.0, 3.0]
    section = (
        make(KEPLER, state=state, method="angles", tolerance="10 m", epochs=["20 min"])["c"].at(1200).section
    )
    true = truth.two_body().section(state, [6, 0, 8], 1200)
    assert np.linalg.norm(section.evaluate([6, 0, 8]) - true) <= section.tolerance
