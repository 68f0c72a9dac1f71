import csv
import json

import numpy as np
import pytest

from tests.conftest import assert_refused, called
from tests.records import START_S, write_record
from tests.signals import times


def read_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array([[float(c or "nan") for c in r] for r in rows]).T, strict=True))


def analyze(recording, folder, *options):
    result = called("analyze", recording, "--out", folder, *options)
    assert (result.returncode, result.stderr) == (0, "")
    lines = (folder / "spectrum.jsonl").read_text("utf-8").splitlines()
    return read_table(folder / "phasors.csv"), [json.loads(line) for line in lines]


# Start, channel, span, RMS and frequency, from an independent reader and a sine fit.
FIELD_RECORDS = {
    "au-275kv-rev2001/test1.cfg": (1490997671.125094, "LINE ULA", 0.9, 167273, 49.8877),
    "ge-c60-nrates0/3.cfg": (1333694579.391076, "F5-VA", 0.4, 193808, 50.0381),
    "ge-850-nrates0/real_1999_bin.cfg": (1613600869.159106, "J2 -VA", 1, 468.736, 50.0275),
}


def analyze_field_record(recordings, name, folder):
    table, spectra = analyze(recordings / name, folder)
    return table["time"] - FIELD_RECORDS[name][0], table, spectra


@pytest.mark.parametrize("name", FIELD_RECORDS)
def test_field_records_give_their_listed_values(recordings, tmp_path, name):
    start_s, channel, span_s, rms, frequency_hz = FIELD_RECORDS[name]
    t, table, spectra = analyze_field_record(recordings, name, tmp_path)
    assert 0 < t[0] < 0.1
    np.testing.assert_allclose(np.diff(t), 0.02, atol=1e-6)
    np.testing.assert_allclose(table[f"{channel}_mag"][t < span_s], rms, rtol=5e-3)
    np.testing.assert_allclose(table["frequency"][t < span_s], frequency_hz, atol=0.02)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert summary["sets"]["Vpos"][0] == channel
    for members in (summary["sets"]["Vpos"], summary["sets"]["Ipos"]):
        assert [member[-1] for member in members] == ["A", "B", "C"]
    assert not [name for name in table if "Mag" in name or "MAG" in name or "Angle" in name]
    assert spectra[0]["time"] - start_s < 0.2
    assert spectra[0]["channels"][channel]["harmonics"][1] == pytest.approx(rms, rel=5e-3)


def test_a_fault_and_an_open_pole_are_ridden_through(recordings, tmp_path):
    t, table, _ = analyze_field_record(recordings, "au-275kv-rev2001/test1.cfg", tmp_path)
    blank = np.isnan(table["frequency"])
    assert ((np.abs(t[blank] - 1) < 0.1) | (np.abs(t[blank] - 6.1) < 0.1)).all()
    assert np.nanmax(np.abs(table["frequency"] - 49.9)) < 0.25
    assert (table["LINE ULC_mag"][(t > 1.1) & (t < 6)] < 0.2 * 167273).all()
    assert table["LINE SUM ILC_mag"].max() > 2000


def test_a_dead_line_has_no_frequency(recordings, tmp_path):
    t, table, spectra = analyze_field_record(recordings, "ge-c60-nrates0/3.cfg", tmp_path)
    assert np.isnan(table["frequency"][t > 1]).all() and table["flags"][t > 1].all()
    assert np.nanmax(np.abs(table["frequency"] - 50)) < 0.1
    assert (table["Vpos_mag"][t > 1.1] < 0.01 * 193808).all()
    assert (spectra[-1]["frequency"], spectra[-1]["flagged"]) == (None, True)


@pytest.mark.parametrize("name", FIELD_RECORDS)
def test_class_m_gives_the_listed_values_too(recordings, tmp_path, name):
    start_s, channel, span_s, rms, frequency_hz = FIELD_RECORDS[name]
    table, _ = analyze(recordings / name, tmp_path, "--class", "M")
    clear = table["time"] - start_s < span_s - 0.1
    assert clear.sum() >= 7
    np.testing.assert_allclose(table[f"{channel}_mag"][clear], rms, rtol=5e-3)
    np.testing.assert_allclose(table["frequency"][clear], frequency_hz, atol=0.02)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert (summary["class"], summary["estimator"]) == ("M", "default")


@pytest.mark.parametrize("estimator", ["default", "annex"])
@pytest.mark.parametrize("performance_class", ["P", "M"])
def test_a_machine_at_78_hz_is_flagged(recordings, tmp_path, performance_class, estimator):
    (record,) = (recordings / "sepam-s40").glob("*.[cC][fF][gG]")
    table, _ = analyze(record, tmp_path, "--class", performance_class, "--estimator", estimator)
    assert set(table.pop("flags")) == {8} and len(table.pop("time")) > 150
    assert np.isnan(list(table.values())).all()


def test_the_results_have_the_documented_form(tmp_path):
    cfg = write_record(
        tmp_path, times(1200, 1), channels=['=1+"A",A,,kV', "@B,B,,kV", "[b]C,C,,kV"]
    )
    table, spectra = analyze(cfg, tmp_path / "new" / "folder", "--rate", 25, "--class", "P")
    names = ['\'=1+"A"', "'@B", "[b]C", "Vpos", "Vneg", "Vzero"]
    polar = [f"{name}_{part}" for name in names for part in ("mag", "ang")]
    assert list(table) == ["time", "frequency", "rocof", *polar, "flags"]
    t = np.arange(1, 25) / 25
    np.testing.assert_allclose(table["time"] - START_S, t, atol=1e-6)
    np.testing.assert_allclose(table["Vpos_ang"], 72 * t, atol=0.01)
    assert spectra[0]["channels"]["@B"]["harmonics"][11:] == [None] * 40
    summary = json.loads((tmp_path / "new/folder/summary.json").read_text())
    assert (summary["version"], summary["frames"], summary["spectrum_reports"]) == (1, 24, 4)


def test_a_high_nominal_voltage_makes_a_low_line_dead(tmp_path):
    table, _ = analyze(write_record(tmp_path, times(1200, 1)), tmp_path, "--nominal-voltage", 63500)
    assert np.isnan(table["frequency"]).all()


def test_results_are_replaced_only_when_asked(tmp_path):
    cfg = write_record(tmp_path, times(1200, 0.5))
    (tmp_path / "phasors.csv").write_text("mine")
    assert_refused(called("analyze", cfg, "--out", tmp_path), "already exists", "--force")
    assert (tmp_path / "phasors.csv").read_text() == "mine"
    assert "Vpos_mag" in analyze(cfg, tmp_path, "--force")[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.cfg"], "absent.cfg: no such file"),
        (["notes.pdf"], "expected a COMTRADE file"),
        (["record.cfg", "--scale", "V*=lots"], "expected a factor, a unit or both"),
        (["record.cfg", "--scale", "I*=2"], 'none matches "I*"; there are VA, VB, VC'),
        (["record.cfg", "--map", "VA"], "expected OLD=NEW"),
        (["record.cfg", "--sample-rate", 0], "--sample-rate"),
        (["record.cfg", "--cluster", "nowhere"], "needs a folder"),
        (["record.cfg", "--nominal-frequency", 55], "expected 50 or 60"),
        (["record.cfg", "--nominal-voltage", "nan"], "--nominal-voltage"),
        (["record.cfg", "--estimator", "magic"], "taylor-fourier"),
        (["record.cfg", "--class", "M", "--rate", 10], "--class P or a higher --rate"),
        (["record.cfg", "--class", "M", "--rate", 30, "--estimator", "annex"], "no class M filter"),
        (["record.cfg", "--encoding", "klingon"], "not a known encoding"),
        (["record.cfg", "--rate", 1], "too short: no frame at 1 frames/s"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(tmp_path, arguments, words):
    write_record(tmp_path, times(1200, 0.5))
    (tmp_path / "notes.pdf").touch()
    assert_refused(called("analyze", *arguments, "--out", "a/b", cwd=tmp_path), words)
    assert not (tmp_path / "a").exists()
