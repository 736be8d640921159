"""Checks docs/reference/messages.md against the schemas."""

import json
import re

from rangefeed.products.maker import NAMES
from tests.support.needs import ROOT


def test_it_lists_every_product_with_its_encoding_and_only_real_fields():
    page = (ROOT / "docs/reference/messages.md").read_text(encoding="utf-8")
    channels = json.loads((ROOT / "schemas/asyncapi.json").read_bytes())["channels"]
    rows = re.findall(r"^\| `(\w+)` \| (JSON|CBOR|PNG) \|[^|]*\|(.*)\|", page, re.MULTILINE)
    assert sorted(name for name, _, _ in rows) == sorted(NAMES)
    for name, encoding, fields in rows:
        assert channels[name]["messages"][name]["contentType"].endswith(encoding.lower())
        if encoding != "PNG":
            schema = json.loads((ROOT / f"schemas/{name}.schema.json").read_bytes())
            assert set(re.findall(r"`(\w+)`", fields)) <= schema["properties"].keys()
