import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
from problems import LINEAR, Y0, end_state
from references import slope
from scipy import stats

import riccati_sde as rs
from riccati_sde._base import as_starts
from riccati_sde._engine import RunOptions, run, step_model


def solve_by_steps(step, initial, span, *, noises, areas=False, **options):
    pairs = list(combinations(range(noises), 2)) if areas else None
    model = step_model(step, as_starts(initial, "initial"), span, noises, pairs)
    return run(model, RunOptions(**options))


def integrals(noise, steps=None, t_span=None):
    """Return W, H and the areas over (path, step, ...)."""
    seen = []

    def record(t, h, y, integrals):
        seen.append((t, integrals.W, integrals.H, integrals.A))
        return y

    options = {"noises": noise.noises, "noise": noise, "steps": steps, "areas": True}
    times = solve_by_steps(record, 0, t_span or noise.t_span, **options).times[:-1]
    by_step = [[row[1:] for row in seen if row[0] == t] for t in times]
    return [
        np.stack([np.concatenate([r[n] for r in rows]) for rows in by_step], 1) for n in range(3)
    ]


@pytest.mark.parametrize("steps", [1, 3, 8, 12])
def test_increments_and_time_integrals_are_independent_gaussians(steps):
    W, H, _ = integrals(rs.Brownian(1, (1, 3), steps, paths=50_000, seed=steps))
    h = 2 / steps
    standard = np.hstack([W[..., 0] / np.sqrt(h), H[..., 0] / np.sqrt(h / 12)])
    np.testing.assert_allclose(np.cov(standard.T), np.eye(2 * steps), atol=0.025)
    assert stats.kstest(standard.ravel(), "norm").pvalue > 0.001
    assert abs(np.corrcoef(standard[1:, 0], standard[:-1, 0])[0, 1]) < 0.02


def test_doubling_the_steps_refines_the_same_path():
    coarse, fine = (rs.Brownian(2, (0, 1), n, paths=5, seed=1) for n in (3, 6))
    (W, H, _), (w, h, _) = integrals(coarse), integrals(fine)
    np.testing.assert_allclose(W, w[:, ::2] + w[:, 1::2], atol=1e-15)
    joined = (h[:, ::2] + h[:, 1::2]) / 2 + (w[:, ::2] - w[:, 1::2]) / 4
    np.testing.assert_allclose(H, joined, atol=1e-15)


def test_one_object_serves_coarser_grids_with_the_same_areas():
    noise = rs.Brownian(3, (0, 1), 12, paths=5, seed=1)
    (_, _, A), (w, _, a) = integrals(noise, 2), integrals(noise, 4)
    outer = np.einsum("psi,psj->psij", w[:, ::2], w[:, 1::2])
    chen = a[:, ::2] + a[:, 1::2] + (outer - outer.swapaxes(2, 3)) / 2
    np.testing.assert_allclose(A, chen, atol=1e-15)
    np.testing.assert_allclose(integrals(noise, 1, (0.25, 0.5))[2], a[:, 1:2], atol=1e-15)


@pytest.mark.parametrize(("areas", "steps"), [("sampled", 1), ("sampled", 4), ("conditional", 32)])
def test_law_of_the_levy_area(areas, steps):
    paths = 100_000 if areas == "sampled" else 30_000
    W, _, a = integrals(rs.Brownian(2, (0, 1), steps, paths=paths, seed=1, areas=areas))
    before = W.cumsum(axis=1) - W
    A = (a[..., 0, 1] + (before[..., 0] * W[..., 1] - before[..., 1] * W[..., 0]) / 2).sum(axis=1)
    for k in (0.5, 1, 2, 4):
        samples = np.cos(k * A)
        assert samples.mean() == pytest.approx(1 / np.cosh(k / 2), abs=4 * stats.sem(samples))


def test_sampled_areas_have_the_right_variance_given_the_increments():
    W, _, A = (a[:, 0] for a in integrals(rs.Brownian(3, (0, 1), 1, paths=100_000, seed=2)))
    assert np.mean(12 * A[:, 0, 1] ** 2 / (1 + W[:, 0] ** 2 + W[:, 1] ** 2)) == pytest.approx(
        1, abs=0.02
    )
    assert np.mean(A[:, 0, 1] * A[:, 0, 2] * W[:, 1] * W[:, 2]) == pytest.approx(1 / 12, abs=0.005)


def test_conditional_areas_converge_on_the_path_of_the_seed():
    def area(steps):
        noise = rs.Brownian(2, (0, 1), steps, paths=500, seed=1, areas="conditional")
        return integrals(noise, 1)[2][:, 0, 0, 1]

    sub_steps = np.array([1, 4, 16, 64])
    errors = [np.std(area(n) - area(4096)) for n in sub_steps]
    assert slope(sub_steps, errors) == pytest.approx(0.5, abs=0.05)
    assert errors[0] == pytest.approx(np.sqrt(1 / 12), rel=0.15)


def test_the_object_is_immutable_and_gives_the_same_paths_every_time():
    noise = rs.Brownian(2, (0, 1), 16, paths=40, seed=None)
    first = end_state(LINEAR, Y0, noise=noise)
    copies = [noise, noise, pickle.loads(pickle.dumps(noise))]
    with ThreadPoolExecutor(3) as pool:
        results = pool.map(lambda n: rs.solve(LINEAR, Y0, (0, 1), noise=n).y[:, -1], copies)
    for result in results:
        np.testing.assert_array_equal(result, first)
    assert len(np.unique(first[:, 0])) == 40
    with pytest.raises(dataclasses.FrozenInstanceError):
        noise.seed = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 5}, "steps must divide the 16 .* steps=4 would fit"),
        ({"t_span": (0, 2)}, "t_span, with this noise, must lie within"),
        ({"t_span": (0, 0.3)}, "t_span, with this noise, must lie on the grid"),
        ({"paths": 3}, "3 from paths, 4 from noise"),
        ({"seed": 1}, "seed or noise, not both"),
    ],
)
def test_a_run_that_does_not_fit_the_noise_is_refused(options, message):
    noise = rs.Brownian(2, (0, 1), 16, paths=4, seed=1)
    with pytest.raises(ValueError, match=message):
        rs.solve(LINEAR, Y0, **{"t_span": (0, 1), "noise": noise, **options})


@pytest.mark.parametrize(
    "bad",
    [
        {"noises": -1},
        {"t_span": (1, 0)},
        {"steps": 2.5},
        {"paths": 0},
        {"seed": -1},
        {"areas": "x"},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        rs.Brownian(**{"noises": 1, "t_span": (0, 1), "steps": 4, "paths": 1, "seed": 0, **bad})
