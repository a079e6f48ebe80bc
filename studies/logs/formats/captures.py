"""Packet captures in pcap and pcapng as a table, one row for each packet.

dpkt decodes the records. Its own readers are not used, since they give neither a packet's length on the
wire, which a capture of headers alone does not keep whole, nor the clock of any interface but the first.
"""

from __future__ import annotations

import functools
import ipaddress
import itertools
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from queuewright.models.errors import InputError
from queuewright.models.inputs.limits import MAX_LOG_BYTES, MAX_LOG_JOBS
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.formats.sheets import SAMPLE, Sheet

_PCAPNG = b"\x0a\x0d\x0d\x0a"
# A pcap file begins with one of these, in either order of bytes. Each tells the nanoseconds in a tick.
_TICKS = {b"\xa1\xb2\xc3\xd4": 1000, b"\xa1\xb2\x3c\x4d": 1, b"\xa1\xb2\xcd\x34": 1000}
CAPTURE_MAGICS = (_PCAPNG, *_TICKS, *(magic[::-1] for magic in _TICKS))
# No record of a sound capture is longer; this is Wireshark's limit for a block.
LONGEST_RECORD = 2**24
# The bytes that are kept of a packet. Its link and IP headers lie within them.
HEADERS = 128
PACKETS_AT_ONCE = 2**16
# The types of link, as tcpdump.org numbers them, whose IP headers are found.
ETHERNET, LOOPBACK, LINUX_COOKED, LINUX_COOKED_2 = 1, 0, 113, 276
_HEADER_LENGTHS = {LOOPBACK: 4, LINUX_COOKED: 16, LINUX_COOKED_2: 20, 12: 0, 101: 0, 228: 0, 229: 0}
_VLAN_TAGS, _IP_TYPES = (b"\x81\x00", b"\x88\xa8"), (b"\x08\x00", b"\x86\xdd")
_PROTOCOLS = {1: "ICMP", 6: "TCP", 17: "UDP", 58: "ICMP"}
CUT_OFF = "a packet that the end of the file cuts off"


class Packet(NamedTuple):
    """`nanoseconds` count from 1970 in UTC, and `length` is that on the wire."""

    nanoseconds: int
    length: int
    interface: int
    link_type: int
    headers: bytes


class Interface(NamedTuple):
    link_type: int
    ticks_a_second: int
    offset_seconds: int


class CaptureSheet(Sheet):
    def __init__(self, data: IO[bytes], title: str, share_read: Callable[[], float]) -> None:
        super().__init__(title)
        self.names = ["time", "length", "interface", "dscp", "protocol", "source", "destination"]
        self._data, self._share_read = data, share_read
        first = list(itertools.islice(self._packets(Counter()), SAMPLE))
        self.sample = [list(map(str, each)) for each in _columns(first, range(len(self.names)))]
        self.sample[0] = [f"{moment}Z" for moment in self.sample[0]]

    def _packets(self, dropped: Counter[str]) -> Iterator[Packet]:
        import dpkt

        self._data.seek(0)
        read = _from_pcapng if self._data.read(4) == _PCAPNG else _from_pcap
        self._data.seek(0)
        try:
            yield from read(self._data, dropped)
        except (dpkt.Error, struct.error, ValueError, IndexError):
            raise InputError(
                f"{self.title} is a damaged pcap or pcapng capture. Export what it holds with: "
                "tshark -r FILE -T fields -E header=y -e frame.time_epoch -e frame.len",
                "file",
            ) from None

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        packets, count, interfaces = self._packets(self.dropped), 0, set()
        while block := list(itertools.islice(packets, PACKETS_AT_ONCE)):
            count += len(block)
            if count > MAX_LOG_JOBS or self._data.tell() > MAX_LOG_BYTES:
                raise InputError(
                    f"{self.title} is past the limit of {MAX_LOG_JOBS:,} packets or {MAX_LOG_BYTES:,} bytes "
                    "in a log. Cut it to a shorter period.",
                    "file",
                )
            self._share_read()
            interfaces |= {each.interface for each in block}
            yield _columns(block, columns)
        if len(interfaces) > 1:
            self.notes.append(
                f"{self.title} holds {len(interfaces)} interfaces. For one alone, set "
                "keep = { interface = 0 }."
            )


def _columns(packets: Sequence[Packet], columns: Sequence[int]) -> list[Array]:
    cells = [
        np.array([each.nanoseconds for each in packets], "datetime64[ns]"),
        np.array([each.length for each in packets], np.int64),
        np.array([each.interface for each in packets], np.int64),
    ]
    if max(columns) >= len(cells):
        cells += list(np.array([_ip_fields(each) for each in packets], object).reshape(-1, 4).T)
    return [cells[k] for k in columns]


def _ip_fields(packet: Packet) -> tuple[str, ...]:
    """The DSCP, the protocol, the source and the destination; `other` in each if the packet is not IP.

    They lie at fixed places, and decoding whole packets would take several times as long as all the rest.
    """
    start = _HEADER_LENGTHS.get(packet.link_type, HEADERS)
    if packet.link_type == ETHERNET:
        start = 12
        while packet.headers[start : start + 2] in _VLAN_TAGS:
            start += 4
        start = start + 2 if packet.headers[start : start + 2] in _IP_TYPES else HEADERS
    ip = packet.headers[start:]
    if len(ip) >= 20 and ip[0] >> 4 == 4:
        return _described(ip[1], ip[9], ip[12:16], ip[16:20])
    if len(ip) >= 40 and ip[0] >> 4 == 6:
        return _described((ip[0] & 0x0F) << 4 | ip[1] >> 4, ip[6], ip[8:24], ip[24:40])
    return ("other",) * 4


@functools.lru_cache(maxsize=10_000)
def _described(traffic_class: int, protocol: int, source: bytes, destination: bytes) -> tuple[str, ...]:
    addresses = (str(ipaddress.ip_address(each)) for each in (source, destination))
    return (str(traffic_class >> 2), _PROTOCOLS.get(protocol, str(protocol)), *addresses)


def _from_pcap(data: IO[bytes], dropped: Counter[str]) -> Iterator[Packet]:
    from dpkt import pcap

    opening = data.read(len(pcap.FileHdr()))
    magic = opening[:4]
    file_header = pcap.FileHdr(opening) if magic in _TICKS else pcap.LEFileHdr(opening)
    tick = _TICKS.get(magic) or _TICKS[magic[::-1]]
    link_type = file_header.linktype & 0xFFFF  # the upper bits describe the frame's checksum
    decode = pcap.MAGIC_TO_PKT_HDR[int.from_bytes(magic, "big")]
    header_length = len(decode())
    while written := data.read(header_length):
        if len(written) < header_length:
            dropped[CUT_OFF] += 1
            return
        record = decode(written)
        if record.caplen > LONGEST_RECORD:
            raise ValueError("the record's length is impossible")
        captured = data.read(record.caplen)
        if len(captured) < record.caplen:
            dropped[CUT_OFF] += 1
            return
        yield Packet(
            record.tv_sec * 10**9 + record.tv_usec * tick, record.len, 0, link_type, captured[:HEADERS]
        )


def _from_pcapng(data: IO[bytes], dropped: Counter[str]) -> Iterator[Packet]:
    from dpkt import pcapng

    little_endian = {
        pcapng.PCAPNG_BT_IDB: pcapng.InterfaceDescriptionBlockLE,
        pcapng.PCAPNG_BT_EPB: pcapng.EnhancedPacketBlockLE,
        pcapng.PCAPNG_BT_PB: pcapng.PacketBlockLE,
    }
    big_endian = {
        pcapng.PCAPNG_BT_IDB: pcapng.InterfaceDescriptionBlock,
        pcapng.PCAPNG_BT_EPB: pcapng.EnhancedPacketBlock,
        pcapng.PCAPNG_BT_PB: pcapng.PacketBlock,
    }
    order, decoders = "<", little_endian
    interfaces: list[Interface] = []
    # A block begins with its type and its length. In that of a section, the order of its bytes follows.
    while opening := data.read(12):
        if len(opening) < 12:
            dropped[CUT_OFF] += 1
            return
        if opening.startswith(_PCAPNG):
            order, decoders = (">", big_endian) if opening[8] == 0x1A else ("<", little_endian)
            interfaces = []
        kind, length = struct.unpack_from(order + "II", opening)
        if not len(opening) <= length <= LONGEST_RECORD:
            raise ValueError("the block's length is impossible")
        written = opening + data.read(length - len(opening))
        if len(written) < length:
            dropped[CUT_OFF] += 1
            return
        if kind == pcapng.PCAPNG_BT_SPB:
            dropped["a packet with no time"] += 1
        elif kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface(decoders[kind](written), order))
        elif kind in decoders:
            block = decoders[kind](written)
            link_type, ticks_a_second, offset = interfaces[block.iface_id]
            nanoseconds = (block.ts_high << 32 | block.ts_low) * 10**9 // ticks_a_second + offset * 10**9
            if not 0 <= nanoseconds < 2**63:
                raise ValueError("the packet's time is impossible")
            yield Packet(nanoseconds, block.pkt_len, block.iface_id, link_type, block.pkt_data[:HEADERS])


def _interface(block: Any, order: str) -> Interface:
    from dpkt import pcapng

    options = {each.code: each.data for each in block.opts}
    # The top bit chooses powers of 2 or of 10, and the others are the exponent. The default is microseconds.
    resolution = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06")[0]
    base = 2 if resolution & 0x80 else 10
    (offset,) = struct.unpack(order + "q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    return Interface(block.linktype, base ** (resolution & 0x7F), offset)
