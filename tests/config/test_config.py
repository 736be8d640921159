import tomllib

import pytest

from rangefeed.config import loader, urls
from rangefeed.config.errors import UserError
from rangefeed.config.settings import Config
from tests.support.needs import ROOT

TEXT = """broker = "mqtt://broker.example"
[defaults]
frame_timeout_s = 2
[sources."Süd"]
url = "udp://239.1.1.1:5000?interface=eth1"
swap_plane_axes = true
"""


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "rangefeed.toml"
    path.write_text(TEXT)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_saved_on_windows(file, encoding):
    expected = loader.load(file)
    file.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert loader.load(file) == expected
    source = expected.sources["Süd"]
    assert (source.frame_timeout_s, source.swap_plane_axes, source.url.interface) == (
        2,
        True,
        "eth1",
    )


def test_a_code_page_matters_only_in_values(file):
    file.write_bytes("# für Süd\nhttp = '127.0.0.1:1'".encode("cp1252"))
    assert loader.load(file).http.port == 1
    file.write_bytes(f"# für Süd\n{TEXT}".encode("cp1252"))
    with pytest.raises(UserError, match="line 5: not UTF-8"):
        loader.load(file)


def test_flags_outrank_variables_which_outrank_the_file(file, monkeypatch):
    monkeypatch.setenv("RANGEFEED_CONFIG", str(file))
    monkeypatch.setenv("RANGEFEED_BROKER", "mqtt://variable")
    monkeypatch.setenv("RANGEFEED_HTTP", "[::1]:1")
    monkeypatch.setenv("RANGEFEED_MQTT__PRODUCTS", "frame,range")
    monkeypatch.setenv("RANGEFEED_SOURCES", "b=udp://:2 udp://@239.1.1.2:3")
    monkeypatch.setenv("RANGEFEED_SOURCES__SÜD__FRAME_TIMEOUT_S", "3")
    monkeypatch.setenv("RANGEFEED_PORT", "tcp://set-by-kubernetes")
    config = loader.load(
        None, ["udp://127.0.0.1:4"], {"broker": "mqtts://flag"}, ["limits.packet_bytes=1MiB"]
    )
    assert (str(config.broker), str(config.http)) == ("mqtts://flag:8883", "[::1]:1")
    assert (config.mqtt.products, config.limits.as_limits().packet_bytes) == (
        {"frame", "range"},
        2**20,
    )
    timeouts = {name: source.frame_timeout_s for name, source in config.sources.items()}
    assert timeouts == {"Süd": 3, "b": 2, "udp-239.1.1.2-3": 2, "udp-4": 2}
    assert loader.unknown_variables() == ["RANGEFEED_PORT"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[mqtt]\nqoss = 1", "mqtt.qoss: unknown key; did you mean qos?"),
        ("[mqtt]\nqos = 3", "mqtt.qos: Input should be less than or equal to 2"),
        ('[sources]\na = "ftp://host:1"', "sources.a.url: 'ftp://host:1' is not a URL"),
        ('[sources]\na = "udp://host"', "udp://host:port"),
        ('[sources]\na = "udp://host:99999"', "bad host or port"),
        ('[sources]\n"a/b" = "udp://host:1"', "not a valid MQTT topic level"),
        ('[sources]\n_service = "udp://host:1"', "reserved"),
        ('[defaults]\ntransform_units = "mm"', "needs range_pixel_mm"),
        ('broker = "http://user:hunter2@host"', "broker: expected a URL"),
        ('[mqtt]\nprefix = "$SYS"', "belong to the broker"),
        ("broker = ", "not valid TOML"),
    ],
)
def test_each_mistake_is_one_line_that_names_it(file, text, cause):
    file.write_text(text)
    with pytest.raises(UserError) as error:
        loader.load(file)
    assert cause in str(error.value)
    assert "\n" not in str(error.value) and "hunter2" not in str(error.value)


@pytest.mark.parametrize("name", ["", "a+", "#", " a", "a\0", "a\nb", "x" * 200, "\udc80"])
def test_invalid_topic_levels_are_refused(name):
    with pytest.raises(ValueError, match="topic level"):
        urls.check_topic_level(name)


def test_the_example_file_shows_every_key_with_its_default():
    text = (ROOT / "rangefeed.example.toml").read_text()
    assert [key for key in set(loader._keys(Config)) if key not in text] == []
    example = Config.model_validate(tomllib.loads(text))
    assert dict(example) | {"sources": {}} == dict(Config())
