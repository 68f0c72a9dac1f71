import numpy as np
import pytest

from pmu.records import Flag
from tests.signals import EPOCH_NS, spectra, times, voltage_plan

TAU = 2 * np.pi
ORDERS = {1: 100.0, 2: 0.5, 3: 4.0, 5: 6.0, 25: 1.5, 49: 1.0, 50: 0.3}


def tones(rate_hz, levels_by_hz, duration_s=1.1):
    t = times(rate_hz, duration_s)
    return sum(np.sqrt(2) * rms * np.cos(TAU * hz * t + hz) for hz, rms in levels_by_hz.items())[
        None
    ]


@pytest.mark.parametrize("rate_hz", [12_500, 15_360, 50_000 / 3])
@pytest.mark.parametrize(
    ("nominal_hz", "true_hz"), [(50, 42.5), (50, 50), (50, 50.13), (50, 57.5), (60, 59.7), (60, 69)]
)
def test_rms_harmonics_and_thd(nominal_hz, true_hz, rate_hz):
    samples = tones(rate_hz, {order * true_hz: rms for order, rms in ORDERS.items()}) - 2
    reports = spectra(samples, rate_hz, voltage_plan(nominal_hz, 1))
    expected = np.array([2.0, *(ORDERS.get(order, 0) for order in range(1, 51))])
    assert len(reports) >= 4
    for report in reports:
        assert not report.flags
        assert report.frequency_hz == pytest.approx(true_hz, abs=1e-4)
        np.testing.assert_allclose(report.harmonics[0], expected, rtol=2e-4, atol=2e-4)
        assert report.rms[0] == pytest.approx(np.linalg.norm(expected), rel=5e-5)
        assert report.thd_percent[0] == pytest.approx(np.linalg.norm(expected[2:]), rel=2e-4)

    centres_s = np.array([report.time_ns - EPOCH_NS for report in reports]) / 1e9
    window_s = nominal_hz / 5 / true_hz
    np.testing.assert_allclose(
        centres_s, 32 / rate_hz + window_s * (np.arange(len(reports)) + 0.5), atol=1e-5
    )


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_side_bins_go_to_the_harmonic_and_the_rest_between(nominal_hz):
    fifth, sixth = 5 * nominal_hz, 6 * nominal_hz
    levels = {nominal_hz: 100, fifth - 5: 0.3, fifth + 5: 0.4, fifth + 10: 0.6, sixth - 10: 0.8}
    report = spectra(tones(15360, levels), 15360, voltage_plan(nominal_hz, 1))[2]
    assert report.harmonics[0, 5:7] == pytest.approx([0.5, 0], abs=2e-3)
    assert report.interharmonics[0, 4:7] == pytest.approx([0, 1, 0], abs=2e-3)


def test_orders_that_the_sample_rate_cannot_carry_are_left_out():
    report = spectra(tones(1000, {50: 100, 450: 5}), 1000, voltage_plan(50, 1))[2]
    assert report.harmonics[0, 9] == pytest.approx(5, rel=2e-3)
    assert np.isnan(report.harmonics[0, 10:]).all()
    assert report.thd_percent[0] == pytest.approx(5, rel=2e-3)


def test_a_dead_channel_has_no_thd():
    live = tones(4000, {50: 100})
    noise = np.random.default_rng(0).normal(0, 0.01, live.shape)
    for report in spectra(np.vstack([live, noise, 0 * live]), 4000, voltage_plan(50)):
        assert np.isnan(report.thd_percent).tolist() == [False, True, True]


def test_a_dip_flags_its_window_alone():
    t = times(4000, 1.1)
    samples = tones(4000, {50: 100}) * np.where((t > 0.48) & (t < 0.52), 0.3, 1)
    flags = [report.flags for report in spectra(samples, 4000, voltage_plan(50, 1))]
    assert flags == [0, 0, Flag.TRANSIENT, 0, 0]


def test_out_of_range_leaves_only_rms():
    report = spectra(tones(4000, {80: 100}), 4000, voltage_plan(50, 1))[1]
    assert report.flags == Flag.OUT_OF_RANGE
    assert report.rms[0] == pytest.approx(100, rel=1e-4)
    assert np.isnan([report.frequency_hz, report.thd_percent[0], *report.harmonics[0]]).all()


def test_a_clipped_channel_is_left_out():
    samples = tones(4000, {50: 100}) * [[1], [2], [1]]
    report = spectra(samples.clip(-200, 200), 4000, voltage_plan(50, full_scale=200))[1]
    assert report.flags == Flag.CLIPPED
    assert np.isnan(report.rms).tolist() == [False, True, False]
