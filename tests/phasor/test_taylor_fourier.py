import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from pmu.phasor.taylor_fourier import TaylorFourier, WindowUnavailableError
from pmu.stream.buffer import SampleBuffer

windows = given(
    rate_hz=st.floats(360, 20_000),
    carrier_hz=st.floats(41, 70),
    fraction=st.floats(0, 1, exclude_max=True),
    seed=st.integers(0, 1000),
)


def fit_noise(rate_hz, carrier_hz, fraction, seed):
    samples = 3 + np.random.default_rng(seed).normal(size=(2, 1600))
    buffer = SampleBuffer(2, 0)
    buffer.append(samples)
    fit = TaylorFourier(rate_hz, 41, (1,)).fit(buffer, 800, fraction, carrier_hz)
    return samples, (np.arange(1600) - 800 - fraction) * carrier_hz / rate_hz, fit


@windows
def test_fit_matches_plain_weighted_least_squares(rate_hz, carrier_hz, fraction, seed):
    samples, u, fit = fit_noise(rate_hz, carrier_hz, fraction, seed)
    spline = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)
    root_weight = np.sqrt(np.nan_to_num(spline(u)))[:, None]
    carriers = np.sqrt(2) * u[:, None] ** np.arange(3) * np.exp(2j * np.pi * u)[:, None]
    basis = np.hstack([carriers.real, -carriers.imag])
    parts = np.linalg.lstsq(root_weight * basis, root_weight * samples.T)[0]
    np.testing.assert_allclose(fit.envelopes, (parts[:3] + 1j * parts[3:]).T, atol=2e-6)


@windows
def test_cycle_values_match_plain_sums(rate_hz, carrier_hz, fraction, seed):
    samples, u, fit = fit_noise(rate_hz, carrier_hz, fraction, seed)
    half = (u[1] - u[0]) / 2
    for cycle, start in enumerate([-1.5, -0.5, 0.5]):
        share = np.clip(u + half, start, start + 1) - np.clip(u - half, start, start + 1)
        share[np.abs(np.arange(1600) - 800 - fraction) > 1.5 / (carrier_hz / rate_hz)] = 0
        swing = samples[1] - np.average(samples[1], weights=share)
        dft = np.sqrt(2) * np.average(swing * np.exp(-2j * np.pi * u), weights=share)
        assert fit.cycle_phasors[0, cycle] == pytest.approx(dft, abs=1e-8)
        assert fit.cycle_powers[0, cycle] == pytest.approx(np.average(swing**2, weights=share))


@pytest.mark.parametrize("index", [29, 70])
def test_a_window_past_the_samples_is_refused(index):
    buffer = SampleBuffer(1, 0)
    buffer.append(np.zeros((1, 100)))
    with pytest.raises(WindowUnavailableError):
        TaylorFourier(1000, 41, ()).fit(buffer, index, 0.0, 50)
