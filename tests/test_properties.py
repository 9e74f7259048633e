"""What must not change when the same problem is written in another way."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import SCHEMES, SERIES_SCHEMES, Field, end_state, quietly, random_matrices

import riccati_sde as rs

seeds, sizes, noises = st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 3)
schemes = st.sampled_from(SCHEMES)


def random_fields(seed, size, noises):
    scales = [0.5] + [0.15] * noises
    return [random_matrices(seed + i, 4, size, scale) for i, scale in enumerate(scales)]


def end(fields, start, scheme, span=(0, 0.5), **options):
    fields = [Field(*blocks) for blocks in fields]
    equation = rs.RiccatiSDE(fields[0], fields[1:], calculus="stratonovich")
    options = options or {"steps": 16, "paths": 3, "seed": 1}
    return end_state(equation, start, span, method=scheme[0], order=scheme[1], **options)


def assert_close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10)


@given(seeds, sizes, noises, schemes, st.floats(-9, 9), st.floats(-9, 9))
def test_units_of_state_and_time(seed, size, noises, scheme, log_unit, log_time):
    fields, start = random_fields(seed, size, noises), 0.3 * np.eye(size)
    s, T = 10**log_unit * np.logspace(0, log_unit / 2, size), 10**log_time
    S, rates = np.outer(s, s), [1 / T] + [T**-0.5] * noises
    rescaled = [
        (r * A / S, r * s[:, None] * B / s, r * C * s / s[:, None], r * D * S)
        for r, (A, B, C, D) in zip(rates, fields, strict=True)
    ]
    assert_close(end(rescaled, S * start, scheme, (0, 0.5 * T)) / S, end(fields, start, scheme))


@given(seeds, sizes, noises, schemes)
def test_change_of_basis(seed, size, noises, scheme):
    fields, start = random_fields(seed, size, noises), 0.3 * np.eye(size)
    P, Q = np.eye(size) + random_matrices(seed, 2, size, 0.2)
    p, q = np.linalg.inv([P, Q])
    changed = [(q @ A @ p, P @ B @ p, q @ C @ Q, P @ D @ Q) for A, B, C, D in fields]
    assert_close(p @ end(changed, P @ start @ Q, scheme) @ q, end(fields, start, scheme))


@given(seeds, sizes, noises, schemes, st.integers(1, 11))
def test_splitting_the_span(seed, size, noises, scheme, cut):
    fields, start = random_fields(seed, size, noises), 0.3 * np.eye(size)
    fields[0][1] = lambda t, B=fields[0][1]: np.cos(t) * B
    noise = rs.Brownian(noises, (0, 0.5), 12, paths=1, seed=seed)
    middle = end(fields, start, scheme, (0, cut / 24), noise=noise)[0]
    assert_close(
        end(fields, middle, scheme, (cut / 24, 0.5), noise=noise),
        end(fields, start, scheme, noise=noise),
    )


@given(seeds, sizes, noises, schemes, st.booleans())
def test_adding_a_zero_diffusion(seed, size, noises, scheme, varies):
    fields, start = random_fields(seed, size, noises), 0.3 * np.eye(size)
    if varies:
        fields[-1][3] = lambda t, D=fields[-1][3]: np.cos(t) * D
    padded = [*fields, np.zeros((4, size, size))]
    assert_close(end(padded, start, scheme), end(fields, start, scheme))


@given(seeds, st.integers(2, 4), noises, st.sampled_from([0.5, 1, 1.5]))
def test_symmetric_problems_stay_symmetric(seed, size, noises, order):
    fields = [(A + A.T, B, B.T, D + D.T) for A, B, _, D in random_fields(seed, size, noises)]
    u = end(fields, np.eye(size), ("auto", order))
    scale = np.maximum(abs(u).max(axis=(1, 2), keepdims=True), 1)
    assert (abs(u - u.swapaxes(1, 2)) < 1e-13 * scale**2).all()


@settings(max_examples=150)
@given(seeds, sizes, noises, schemes, st.floats(-3, 2), st.floats(-300, 300), st.booleans())
def test_no_nan_goes_unflagged(seed, size, noises, scheme, log_size, log_start, is_linear):
    fields = 10**log_size * np.array(random_fields(seed, size, noises))
    parts = fields[:, 0] if is_linear else [Field(*blocks) for blocks in fields]
    kind = rs.LinearSDE if is_linear else rs.RiccatiSDE
    equation = kind(parts[0], parts[1:], calculus="stratonovich")
    options = {"steps": 4, "paths": 5, "seed": seed, "method": scheme[0], "order": scheme[1]}
    result = quietly(rs.solve, equation, 10**log_start * np.ones((size, size)), (0, 1), **options)
    values = result["y" if is_linear else "u"].values
    assert not np.isinf(values).any()
    np.testing.assert_array_equal(np.isnan(values).any(axis=(1, 2, 3)), result.failed)
    assert "warning" in result.attrs or not result.failed.any()


@given(seeds, sizes, noises, st.sampled_from(SERIES_SCHEMES))
def test_the_lift_gives_the_same_solution(seed, size, noises, scheme):
    blocks, start = random_fields(seed, size, noises), 0.3 * np.eye(size)
    fields = [Field(*field) for field in blocks]
    lift = rs.RiccatiSDE(fields[0], fields[1:], calculus="stratonovich").lift()
    options = {"steps": 16, "paths": 3, "seed": 1, "method": scheme[0], "order": scheme[1]}
    y = end_state(lift, np.vstack([start, np.eye(size)]), (0, 0.5), **options)
    assert_close(y[:, :size] @ np.linalg.inv(y[:, size:]), end(blocks, start, scheme))
