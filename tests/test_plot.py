import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import D0, PRICE, RICCATI, Y0, quietly

import riccati_sde as rs


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    methods = [("magnus", 1), ("magnus", 1.5)]
    return rs.compare(
        RICCATI, np.eye(2), (0, 1), methods=methods, steps=[16, 32], paths=200, seed=1
    )


def test_paths_with_bands_and_pole_marks():
    result = quietly(rs.solve, RICCATI, np.eye(2), (0, 2), steps=50, paths=300, seed=1)
    ax = plt.subplots()[1]
    assert rs.plot.paths(result, ax, entry=(1, 0), samples=3) is ax
    median, *samples, marks = ax.lines
    np.testing.assert_allclose(median.get_ydata(), result.u[..., 1, 0].median("path"))
    np.testing.assert_array_equal(marks.get_xdata(), result.first_pole.dropna("path"))
    assert (len(samples), len(ax.collections)) == (3, 2)
    assert np.ptp(ax.get_ylim()) < np.ptp(result.u.values[..., 1, 0]) / 5


def test_one_path_failed_paths_and_complex_values():
    assert len(rs.plot.paths(rs.solve(PRICE, 1, (0, 1), steps=5).isel(path=0)).lines) == 1
    lost = quietly(rs.solve, rs.LinearSDE(1000), 1, (0, 1), steps=5, paths=2)
    assert np.isnan(rs.plot.paths(lost).lines[0].get_ydata()[-1])
    wave = rs.solve(rs.LinearSDE(1j * D0), Y0, (0, 1), steps=5)
    assert rs.plot.paths(wave, entry=1).get_ylabel() == "Re y[1]"


def test_convergence_has_intervals_and_slope_guides(study):
    ax = rs.plot.convergence(study)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [[1 / 16, 1 / 32], study.error[0]])
    assert ax.collections[0].get_segments()[0][:, 1].tolist() == [
        study.error_low[0, 0],
        study.error_high[0, 0],
    ]
    slopes = [np.polyfit(*np.log(line.get_xydata().T), 1)[0] for line in ax.lines[2:]]
    assert slopes == pytest.approx([1, 1.5])


def test_work_precision_of_one_scheme(study):
    (line,) = rs.plot.work_precision(study.sel(scheme="magnus 1")).lines
    np.testing.assert_array_equal(line.get_xdata(), study.seconds[0])


def test_the_wrong_input_is_explained(study):
    result = rs.solve(PRICE, 1, (0, 1), steps=5)
    with pytest.raises(TypeError, match="study must be a Dataset from compare"):
        rs.plot.convergence(result)
    with pytest.raises(TypeError, match="result must be a Dataset from solve"):
        rs.plot.paths(study)
    with pytest.raises(ValueError, match="entry must index y"):
        rs.plot.paths(result, entry=(0, 0))
    with pytest.raises(ValueError, match="variable must be one of"):
        rs.plot.paths(result, variable="z")
