"""Power quality from files: the papers' waveforms, field records, and how a file is wired."""

import json
import tomllib

import numpy as np
import pytest

from tests.conftest import ROOT, assert_refused, called
from tests.records import START_S, write_record
from tests.signals import cosines, times

TAU = 2 * np.pi


def analyze(recording, folder, *options):
    result = called("analyze", recording, "--out", folder / "out", *options)
    assert (result.returncode, result.stderr) == (0, "")
    found = {"summary": json.loads((folder / "out/summary.json").read_text("utf-8"))}
    for name in ("spectrum", "events", "aggregates"):
        lines = (folder / "out" / f"{name}.jsonl").read_text("utf-8").splitlines()
        found[name] = [json.loads(line) for line in lines]
    return found


def scenario(name, folder, *options):
    assert called("synth", name, "--out", folder / "s.cfg", *options).returncode == 0
    return analyze(folder / "s.cfg", folder)


def column(channel, key):
    return np.array([tone[key] for tone in channel["components"]])


@pytest.mark.parametrize(("name", "thd_percent"), [("iec-61000-3-2", 132.3), ("nrc", 15.4)])
def test_the_reference_waveforms_give_back_their_tables(tmp_path, name, thd_percent):
    table = tomllib.loads((ROOT / f"config/scenarios/{name}.toml").read_text("utf-8"))
    wave = table.get("voltage") or table["current"]
    rows = [{"order": 1, "fraction": 1, "angle_deg": wave.get("angle_deg", 0)}, *wave["harmonics"]]
    orders, fractions, degrees = np.array([list(row.values()) for row in rows]).T
    for report in scenario(name, tmp_path, "--sample-rate", 50_000 / 3)["spectrum"]:
        (channel,) = report["channels"].values()
        assert channel["thd"] == pytest.approx(thd_percent, abs=0.05)
        np.testing.assert_allclose(
            channel["harmonics"][1 : len(rows) + 1], fractions / 2**0.5, 1e-3
        )
        np.testing.assert_allclose(column(channel, "frequency"), 60 * orders, atol=1e-4)
        np.testing.assert_allclose(column(channel, "rms"), fractions / 2**0.5, atol=1e-6)
        errors = column(channel, "angle") - degrees - 360 * 60 * orders * report["time"]
        np.testing.assert_allclose((errors + 180) % 360, 180, atol=0.01)


def test_the_npl_waveform_has_the_sidebands_of_a_square_wave(tmp_path):
    for report in scenario("npl-flicker", tmp_path)["spectrum"]:
        volts = report["channels"]["VA"]
        strongest = np.sort(np.argsort(column(volts, "rms"))[-3:])
        sideband = 0.012 * 4 / np.pi / 2
        expected = np.array([sideband, 1, sideband]) / 2**0.5
        np.testing.assert_allclose(column(volts, "rms")[strongest], expected, atol=5e-5)
        np.testing.assert_allclose(
            column(volts, "frequency")[strongest], [80 / 3, 60, 280 / 3], atol=0.1
        )


def test_a_steady_arc_furnace_shows_302_hz_beside_the_fifth_harmonic(tmp_path):
    """The third cycle of the thesis's table 4, held."""
    t = times(15_360, 1)
    hz = np.array([60, 120, 180, 240, 300, 302])
    peaks = np.array([53, 0.0577, 0.276, 0.4031, 22.6085, 9])
    degrees = np.array([-138.713, 78.05, 144.14, -155.67, -112.2, 45])
    amperes = 1.8694 + peaks @ np.cos(TAU * np.outer(hz, t) + np.radians(degrees)[:, None])
    options = {"channels": ["I,,,A"], "data_format": "BINARY32", "rates": [(15_360, len(t))]}
    cfg = write_record(tmp_path, t, 1e4 * amperes[None], **options)
    for report in analyze(cfg, tmp_path, "--nominal-frequency", 60)["spectrum"]:
        channel = report["channels"]["I"]
        assert channel["stationary"] and not report["flagged"]
        np.testing.assert_allclose(column(channel, "frequency"), hz, atol=1e-3)
        np.testing.assert_allclose(column(channel, "rms"), peaks / 2**0.5, atol=1e-5 * 37.5)


def test_a_striking_arc_furnace_is_not_stationary(tmp_path):
    for report in scenario("arc-furnace", tmp_path)["spectrum"]:
        assert "non_stationary" in report["flags"] and not report["channels"]["IA"]["stationary"]


# The channel with the lowest one-cycle RMS, the level before the event, and that lowest value and
# the highest in percent of it, from an independent reader. Its cycles ignore zero crossings.
@pytest.mark.parametrize(
    ("name", "channel", "volts", "lowest", "highest", "slack"),
    [
        ("au-275kv-rev2001/test1.cfg", "LINE ULC", 167_273, 2.2, 111.3, 1),
        ("ru-83rates/1.cfg", "UB", 5858.18, 61.5, 141.7, 3.5),
        ("ru-dfr-110kv/2.cfg", "Ub_1СШ-110_ТН_110кВ", 54_000.4, 5.5, 137.1, 1),
        ("cn-dfr-multirate/xtz.cfg", "220kV母线I_Ua", 132_400, 66.7, None, 1),
        ("cn-dfr-multirate2/ymz.cfg", "220kV母线Ⅰ_Ua", 132_534, 69.8, None, 1),
    ],
)
def test_the_dips_of_field_records(
    recordings, tmp_path, name, channel, volts, lowest, highest, slack
):
    found = analyze(recordings / name, tmp_path, "--no-components")
    supply = found["summary"]["supplies"][0]
    assert supply["nominal"] == pytest.approx(volts, rel=0.015)
    own = [event for event in found["events"] if event["channels"][0] in supply["channels"]]
    deepest = min((e for e in own if e["kind"] == "dip"), key=lambda event: event["extreme"])
    assert channel in deepest["channels"]
    assert 100 * deepest["extreme"] / volts == pytest.approx(lowest, abs=slack)
    swells = [100 * event["extreme"] / volts for event in own if event["kind"] == "swell"]
    assert max(swells, default=None) == pytest.approx(highest, abs=slack)
    for report in found["spectrum"]:
        if deepest["time"] < report["time"] < deepest["time"] + deepest["duration"]:
            assert "dip" in report["flags"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ge-850-nrates0/real_1999_bin.cfg", []),
        ("ion7650-60hz/keating_1999.CFG", [("transient", False)]),
        ("ge-c60-nrates0/3.cfg", [("interruption", True), ("dip", True)]),
    ],
)
def test_a_steady_record_a_switching_transient_and_a_line_that_stays_dead(
    recordings, tmp_path, name, expected
):
    events = analyze(recordings / name, tmp_path)["events"]
    assert [(event["kind"], event["unfinished"]) for event in events[-2:]] == expected


T = times(2000, 3.5)
PHASES = cosines(np.where((T > 1) & (T < 1.2), 8000, 10_000), TAU * 50.1 * T)  # stored; 1,000 V
AMPERES = cosines(1000, TAU * 50.1 * T - np.pi / 3)  # 0.1 A


@pytest.mark.parametrize("declared", [None, 1000, 1732])
def test_a_delta_takes_its_nominal_voltage_either_way(tmp_path, declared):
    names = ["Uab,,,kV", "Ubc,,,kV", "Uca,,,kV", "Ia,,,A", "Ib,,,A", "Ic,,,A"]
    cfg = write_record(
        tmp_path, T, np.vstack([PHASES - PHASES[[1, 2, 0]], AMPERES]), channels=names
    )
    found = analyze(
        cfg, tmp_path, "--no-components", *["--nominal-voltage", declared] * bool(declared)
    )
    (dip,) = found["events"]
    assert (dip["kind"], dip["channels"]) == ("dip", ["Uab", "Ubc", "Uca"])
    assert (dip["extreme"], dip["nominal"]) == pytest.approx((1385.6, 1732), abs=2)
    assert (dip["time"] - START_S, dip["duration"]) == pytest.approx((1, 0.2), abs=0.02)
    report = found["spectrum"][0]
    assert report["power"]["Iabc"]["active"] == pytest.approx(150, rel=1e-3)
    assert report["channels"]["Uab"]["components"] is None
    assert [(each["interval"], each["flags"][-1]) for each in found["aggregates"]] == [
        ("3s", "dip"),
        *((interval, "incomplete") for interval in ("10s", "3s", "10min", "2h")),
    ]


def test_each_level_keeps_its_own_nominal_voltage_and_idle_inputs_have_no_events(tmp_path):
    noise = np.random.default_rng(0).normal(0, 3, (1, len(T)))
    residual = (PHASES - cosines(10_000, TAU * 50.1 * T))[:1]
    names = [f"{bay} V{phase},,,kV" for bay in ("HV", "LV") for phase in "ABC"]
    names += ["spare,,,kV", "Ux,,,kV", *(f"LV I{phase},,,A" for phase in "ABC")]
    values = np.vstack([PHASES, PHASES / 10, noise, residual, AMPERES])
    cfg = write_record(tmp_path, T, values, channels=names)
    found = analyze(cfg, tmp_path, "--nominal-voltage", 1020, "--no-components")
    assert [(e["kind"], e["channels"][0], e["nominal"]) for e in found["events"]] == [
        ("dip", "HV VA", 1020),
        ("dip", "LV VA", pytest.approx(100, rel=1e-3)),
    ]
    assert found["summary"]["loads"]["Iabc"] == "Vabc2"


def test_thresholds_come_from_a_configuration_file(tmp_path):
    cfg, settings = write_record(tmp_path, T, PHASES), tmp_path / "site.toml"
    settings.write_text("[power_quality]\ndip_percent = 75\ncomponents = false")
    found = analyze(cfg, tmp_path, "--config", settings)
    assert [event["kind"] for event in found["events"]] == ["rvc"]
    assert found["spectrum"][0]["channels"]["VA"]["components"] is None
    settings.write_text("[power_quality]\ndip = 75")
    assert_refused(called("analyze", cfg, "--out", tmp_path, "--config", settings), "dip_percent")


def test_a_recording_of_noise_has_no_components_and_no_events(tmp_path):
    noise = np.random.default_rng(0).normal(0, 300, (1, len(T)))
    found = analyze(write_record(tmp_path, T, noise, channels=["V,,,kV"]), tmp_path)
    assert "no AC signal" in found["summary"]["notes"][-1]
    assert [report["channels"]["V"]["components"] for report in found["spectrum"]] == [[]] * 17
    assert found["events"] == [] and all(report["flagged"] for report in found["spectrum"])
