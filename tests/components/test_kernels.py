import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmu.components import music
from pmu.components.fit import Tones, normal_equations, residual

# Gaps of just one bin, and tones near either end, take the kernel's special cases.
GAPS = st.lists(
    st.sampled_from([0.2, 0.5, 1, 1.0001, 1.003, 1.004, 2.7, 6]), min_size=1, max_size=5
)


@given(st.integers(0, 1000), st.integers(62, 700), GAPS, st.booleans(), st.booleans())
def test_the_normal_equations_match_the_jacobian(seed, count, gaps, from_top, tapered):
    random = np.random.default_rng(seed)
    bins = np.sort(count / 2 - np.cumsum(gaps)) if from_top else np.cumsum(gaps)
    tones = Tones(bins.astype(float), random.normal(size=(len(bins), 2)).view(complex)[:, 0], 0.3)
    samples, u = random.normal(size=count), (np.arange(count) - (count - 1) / 2) / count
    turns = np.exp(2j * np.pi * bins[:, None] * u)
    left = samples - 0.3 - (tones.phasors @ turns).real
    np.testing.assert_allclose(residual(samples, tones), left, atol=1e-11)

    by_frequency = (1j * u * turns * np.exp(1j * np.angle(tones.phasors))[:, None]).real
    rows = np.stack([turns.real, turns.imag, by_frequency], axis=1).reshape(-1, count)
    jacobian = np.vstack([rows, np.ones(count)])
    weights = 1 + tapered * np.cos(2 * np.pi * u)
    matrix, gradient = normal_equations(tones, weights * left, tapered)
    np.testing.assert_allclose(matrix, weights * jacobian @ jacobian.T, atol=1e-8 * count)
    np.testing.assert_allclose(gradient, jacobian @ (weights * left), atol=1e-9)


@given(st.integers(0, 1000), st.integers(0, 8))
def test_music_counts_and_places_complex_tones(seed, count):
    random = np.random.default_rng(seed)
    radians = -3 + np.cumsum(random.uniform(0.07, 0.7, count))  # from under half a bin apart
    phasors = random.uniform(0.1, 1, count) * np.exp(1j * random.uniform(0, 7, count))
    noise = random.normal(0, 1e-8, (40, 2)).view(complex)[:, 0]
    series = np.exp(1j * np.outer(np.arange(40), radians)) @ phasors + noise
    # At the noise's true variance, a peak of it is now and then counted, for the fit to drop.
    assert music.frequencies(series, 4 * 2e-16) == pytest.approx(radians, abs=1e-5)
