import numpy as np
import pytest
from numba import njit

from riccati_sde.kernels._blocks import LANES
from riccati_sde.kernels._lanes import lane_numbers, lanes_of, reinterpret
from riccati_sde.kernels._narrow import to_reals
from riccati_sde.kernels._random import (
    box_muller,
    philox,
    random_words,
    rough_normals,
    short_words,
)


@njit
def scramble(key, counter, out):
    zero = lane_numbers() & 0
    a, b = philox(key, zero + counter[0], zero + counter[1], zero + counter[2], zero + counter[3])
    lanes_of(out)[0], lanes_of(out)[1] = reinterpret(a), reinterpret(b)


@njit
def to_normals(words):
    for n in range(len(words)):
        pair = lanes_of(words) + 2 * n
        pair[0], pair[1] = box_muller(reinterpret(pair[0]), reinterpret(pair[1]))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers published with the Random123 library.
        ((0, 0), (0, 0, 0, 0), (0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8)),
        (
            (0xA4093822, 0x299F31D0),
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xD16CFE0994FDCCEB, 0x5001E42024126EA1),
        ),
    ],
)
def test_philox_gives_the_published_words(key, counter, expected):
    out = np.empty((2, LANES))
    scramble(key, counter, out)
    assert tuple(out.view(np.uint64)[:, 0].tolist()) == expected


def test_box_muller_agrees_with_the_library_functions():
    words = np.random.default_rng(0).integers(0, 2**64, (500, 2, LANES), np.uint64)
    words[0, 0, :2] = 0, 2**64 - 1  # The least and the largest radius.
    normals = words.view(float).copy()
    to_normals(normals)
    uniform = (words >> 12) / 2.0**52
    radius, angle = np.sqrt(-2 * np.log1p(-uniform[:, 0])), (uniform[:, 1] - 0.5) * np.pi / 2
    radius *= np.where(words[:, 0] & 1, -1, 1)
    pair = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    expected = radius[:, None] * np.where(words[:, 1:] & 1, pair[:, ::-1], pair)
    np.testing.assert_allclose(normals, expected, rtol=2e-15, atol=1e-300)


@njit
def both_kinds(out):
    for n in range(len(out)):
        arguments, row = ((5, 7), lane_numbers(), 3, 1 << 40, n, 2), lanes_of(out) + 4 * n
        row[0], row[1] = box_muller(*random_words(*arguments))
        words = short_words(*arguments)
        first, second = rough_normals(words[0], words[1])
        row[2], row[3] = to_reals(first), to_reals(second)


def test_rough_normals_are_the_same_numbers_to_six_digits_and_have_no_bias():
    out = np.empty((20_000, 2, 2, LANES))
    both_kinds(out)
    exact, rough = out[:, 0], out[:, 1]
    assert np.sqrt(np.mean((rough - exact) ** 2)) < 5e-6
    assert abs(np.mean(rough**2 - exact**2)) < 5e-7
