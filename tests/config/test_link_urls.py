import pytest

from rangefeed.config.link_urls import parse


@pytest.mark.parametrize(
    ("text", "shown", "fields"),
    [
        ("udp://@:1234", "udp://0.0.0.0:1234", {"fec": None, "sends_rtp": False}),
        ("rtp://10.0.0.1@232.1.1.1:5000", "udp://232.1.1.1:5000", {"sources": ("10.0.0.1",)}),
        ("udp://:5000?fec=on", "udp://0.0.0.0:5000", {"ports": {5000, 5002, 5004}}),
        ("rtp://h:1?fec=prompeg=l=8:d=4&ttl=2", "udp://h:1", {"fec": (8, 4), "hops": 2}),
        (
            "udp://239.1.1.1:1?localaddr=10.0.0.2&buffer_size=99&overrun_nonfatal=1&fifo_size=5",
            "udp://239.1.1.1:1",
            {
                "interface": "10.0.0.2",
                "buffer_bytes": 99,
                "notes": ("these URL options are ignored: overrun_nonfatal, fifo_size",),
            },
        ),
        ("srt://:9000", "srt://0.0.0.0:9000", {"listens": True, "latency_ms": 120}),
        ("srt://h:9000?latency=400", "srt://h:9000", {"listens": False, "latency_ms": 400}),
        ("srt://h:9000?latency=400000", "srt://h:9000", {"latency_ms": 400}),
        (
            "srt://[::1]:1?mode=listener&streamid=#!::r=a,m=b&passphrase=hunter2+%26!!",
            "srt://[::1]:1",
            {"listens": True, "stream_id": "#!::r=a,m=b", "passphrase": "hunter2+&!!"},
        ),
        ("tcp://10.0.0.1:1?listen", "tcp://10.0.0.1:1", {"listens": True}),
        ("tcp://h:1?listen=0", "tcp://h:1", {"listens": False, "default_name": "tcp-h-1"}),
        (
            "rtsp://me:hunter2%2F@h/a?token=hunter2&rtsp_transport=udp",
            "rtsp://h:554/a",
            {"password": "hunter2/", "path": "/a?token=hunter2", "transports": ("udp",)},
        ),
        ("rtspt://h:1/user=a&password=hunter2", "rtsp://h:1/user", {"transports": ("tcp",)}),
    ],
)
def test_urls_as_people_paste_them(text, shown, fields):
    url = parse(text)
    assert (str(url), {name: getattr(url, name) for name in fields}) == (shown, fields)
    assert "hunter2" not in repr(url)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stt://h:1?passphrase=hunter2", "srt://, tcp:// or rtsp://"),
        ("udp://:1?interfase=eth0", "did you mean interface?"),
        ("udp://:65533?fec=on", "choose a lower port"),
        ("udp://:1?fec=20x20", "at most 100 cells"),
        ("srt://h?passphrase=hunter2hunter2", "srt://host:port"),
        ("srt://h:1&passphrase=hunter2hunter2", "bad host or port"),
        ("srt://h:1?passphrase=hunter2", "10 to 79"),
        ("srt://h:1?passphrase:hunter2hunter2", "unknown URL option"),
        ("srt://h:1?passphrase=0123456789&hunter2", "%26"),
        ("srt://h:1?latency=soon", "whole number"),
        ("srt://h:1?mode=rendezvous", "caller or listener"),
        ("srt://:1?mode=caller", "needs the host"),
        ("rtsp://me:1/hunter2@h/a", "%2F"),
        ("rtsp://h/a b", "expected a URL"),
    ],
)
def test_a_mistake_is_named_without_any_secret(text, cause):
    with pytest.raises(ValueError) as error:
        parse(text)
    assert cause in str(error.value) and "hunter2" not in str(error.value)
