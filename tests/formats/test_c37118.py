from hypothesis import given
from hypothesis import strategies as st

from pmu.formats.c37118.envelope import Frame, FrameSplitter, FrameType, encode

frames = st.builds(Frame, st.integers(0, 5), st.integers(1, 65534), st.binary(max_size=40))
garbage = st.lists(st.sampled_from([b"\xaa", b"\xaa\x41\x03\x00", b"\0", b"GET /"])).map(b"".join)


def test_a_command_has_the_bytes_of_the_standards_example():
    data = encode(Frame(FrameType.COMMAND, 7734, b"\0\2"), 1_149_591_600_770_000_000, 0x0F)
    assert data.hex() == "aa4100121e36448560300f0bbfd00002ce00"


@given(st.lists(st.tuples(garbage, frames), max_size=6), st.integers(1, 60))
def test_frames_are_found_however_they_are_cut_and_whatever_lies_between(pairs, size):
    data = b"".join(junk + encode(frame, 0, 0) for junk, frame in pairs)
    splitter = FrameSplitter(1024)
    found = [f for start in range(0, len(data), size) for f in splitter.feed(data[start:][:size])]
    assert found == [frame for _, frame in pairs]


@given(frames, st.integers(0, 10_000))
def test_one_wrong_bit_loses_that_frame_alone(frame, bit):
    good = encode(frame, 0, 0)
    bad = (int.from_bytes(good) ^ 1 << bit % (8 * len(good))).to_bytes(len(good))
    assert FrameSplitter(1024).feed(bad + good) == [frame]


def test_a_real_devices_stream_is_split(recordings):
    capture = recordings.parent / "c37118" / "C37.118_1PMU_TCP.tcp0.bin"
    found = FrameSplitter(65535).feed(capture.read_bytes())
    assert sum(frame.frame_type == FrameType.DATA for frame in found) == 252
    assert {frame.idcode for frame in found} == {241}
