"""Clients of the daemon, sharing no code with it."""

import json
import select
import socket
import struct
import subprocess
import time
import urllib.error
import urllib.request
from binascii import crc_hqx
from collections import defaultdict
from urllib.parse import urlsplit
from xml.etree import ElementTree

import zmq
from prometheus_client.parser import text_string_to_metric_families

from tests.conftest import tool

STOP, START, HEADER, CFG1, CFG2, CFG3 = range(1, 7)
FREE_PORTS = "\n[outputs]\nc37118.port = 0\nzeromq.port = 0\nhttp.port = 0\n"
PATIENCE_S = 30


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


def command(code, idcode=1, extension=b""):
    data = struct.pack(">HHHIIH", 0xAA41, 18 + len(extension), idcode, 0, 0, code) + extension
    return data + struct.pack(">H", crc_hqx(data, 0xFFFF))


def free_ports(c37118="", zeromq="", http=""):
    """The `[outputs]` tables, each with those further keys."""
    tables = {"c37118": c37118, "zeromq": zeromq, "http": http}
    return "".join(f"\n[outputs.{name}]\nport = 0\n{keys}\n" for name, keys in tables.items())


def address_of(url):
    return urlsplit(url).hostname, urlsplit(url).port


def udp_socket(host="127.0.0.1", port=0):
    opened = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
    opened.settimeout(PATIENCE_S)
    opened.bind((host, port))
    return opened


def waiting_datagrams(opened):
    found = []
    while select.select([opened], [], [], 0)[0]:
        found.append(opened.recv(2**16))
    return found


def frame_kinds(frames):
    """0 is data, 1 the header, 2 CFG-1, 3 CFG-2 and 5 CFG-3."""
    return [frame[1] >> 4 for frame in frames]


def frame_slots(frames, rate=60):
    stamps = [struct.unpack_from(">II", frame, 6) for frame in frames if not frame[1] >> 4]
    return [second * rate + round((part & 0xFFFFFF) * rate / 1e6) for second, part in stamps]


class Pdc:
    def __init__(self, url, idcode=1, source=None):
        self._idcode = idcode
        self.socket = socket.create_connection(address_of(url), PATIENCE_S, source and (source, 0))
        self._file = self.socket.makefile("rb")

    def send(self, *codes):
        self.socket.sendall(b"".join(command(code, self._idcode) for code in codes))

    def frame(self):
        head = self._file.read(4)
        if not head:
            raise ConnectionResetError
        return head + self._file.read(int.from_bytes(head[2:]) - 4)

    def drain(self):
        """The frames sent so far. The reply to a command shows that no more are on their way."""
        self.send(HEADER)
        frames = []
        while (frame := self.frame())[1] >> 4 != 1:
            frames.append(frame)
        return frames

    def close(self):
        self._file.close()
        self.socket.close()


class UdpPdc(Pdc):
    def __init__(self, url, idcode=1, source="127.0.0.1"):
        self._idcode = idcode
        self._file = self.socket = udp_socket(source)
        self.socket.connect(address_of(url))

    def frame(self):
        return self.socket.recv(2**16)


class Subscriber:
    def __init__(self, url, **options):
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.SUB)
        self.socket.rcvtimeo = PATIENCE_S * 1000
        for name, value in options.items():
            setattr(self.socket, name, value)
        self.socket.subscribe(b"")
        self.socket.connect(url)

    def receive(self):
        topic, body = self.socket.recv_multipart()
        return topic.decode(), json.loads(body)

    def between(self, start_s, end_s, last="phasor"):
        """The messages of that span, by topic."""
        found = defaultdict(list)
        unfinished = {last, "spectrum"}
        while unfinished:
            topic, message = self.receive()
            if message["time"] >= end_s:
                unfinished.discard(topic)
            elif message["time"] >= start_s:
                found[topic].append(message)
        return found

    def close(self):
        self._context.destroy(linger=0)


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read().decode()


def health(metrics_url):
    try:
        return 200, get(metrics_url.replace("metrics", "healthz"))
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.read().decode()


def metrics(url):
    """Values by name, or by name and label values."""
    samples = [s for family in text_string_to_metric_families(get(url)) for s in family.samples]
    return {(s.name, *s.labels.values()) if s.labels else s.name: s.value for s in samples}


def tshark(frames, folder):
    """Wireshark's reading of each frame, as a list of values for each field."""
    dump = "".join(f"000000 {frame.hex(' ')}\n" for frame in frames)
    capture = folder / "frames.pcap"
    wrap = [tool("text2pcap"), "-q", "-T", "4712,50000", "-", capture]
    subprocess.run(wrap, input=dump.encode(), capture_output=True, check=True)
    read = [tool("tshark"), "-r", capture, "-T", "pdml"]
    packets = []
    for packet in ElementTree.fromstring(subprocess.run(read, capture_output=True).stdout):
        assert packet.find(".//proto[@name='_ws.malformed']") is None
        fields = {}
        for field in packet.find("proto[@name='synphasor']").iter("field"):
            name = field.get("name").removeprefix("synphasor.")
            fields.setdefault(name, []).append(
                field.get("showname" if name in ("phasor", "analog_value") else "show")
            )
        packets.append(fields)
    return packets
