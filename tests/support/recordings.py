"""Reads the corpus through FFmpeg's demultiplexer, and loads KWIVER's decoding of it."""

import json
import zlib

import av

from rangefeed.codecs import klv
from tests.support.needs import corpus


def klv_packets(name, key):
    """Returns every KLV packet with this key in a transport stream of the corpus."""
    with av.open(str(corpus(name))) as container:
        data = b"".join(bytes(p) for p in container.demux() if p.stream.type == "data")
    packets, at = [], 0
    while (at := data.find(key, at)) >= 0:
        _, end = klv.read_value(data, at + klv.KEY_BYTES)
        packets.append(data[at:end])
        at = end
    return packets


def kwiver_decoding():
    """Returns KWIVER's values, by tag, for each packet of h264_klv.ts."""
    text = zlib.decompress(corpus("recordings/video_stream_klv.json.zz").read_bytes())
    return [by_tag(packet["value"]) for packet in json.loads(text)]


def by_tag(items):
    return {item["key"]["integer"]: item["value"] for item in items}
