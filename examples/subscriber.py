"""Prints the range at the centre of each frame.

pip install paho-mqtt cbor2 numpy
python subscriber.py [HOST [PORT [TOPIC]]]

TOPIC may end in /range or in /packed.
"""

import argparse
import zlib
from typing import Any

import cbor2
import numpy as np
import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

DTYPES = {85: "<f4", 86: "<f8"}  # the NumPy type of each RFC 8746 typed-array tag


def as_array(tagged: cbor2.CBORTag) -> np.ndarray[Any, Any]:
    """Decodes an RFC 8746 array: tag 40 around [shape, typed array]."""
    shape, typed = tagged.value
    return np.frombuffer(typed.value, DTYPES[typed.tag]).reshape(shape)


def unpacked(image: dict[str, Any], rows: int, columns: int) -> np.ndarray[Any, Any]:
    """Decodes an image of a `packed` message. docs/reference/messages.md has the format."""
    octets = np.frombuffer(zlib.decompress(image["data"]), np.uint8)
    heads, planes = octets[: rows * columns], octets[rows * columns :].reshape(4, -1)
    folded = heads[heads != 255].astype(np.uint32)  # 255 marks a pixel with no value
    folded[folded == 254] = planes.T.copy().view("<u4")[:, 0]  # 254: read it from the byte planes
    # Undo the zigzag encoding, and add up the differences.
    codes = (folded >> 1 ^ -(folded & 1)).cumsum(dtype=np.uint32).view(np.int32)
    values = np.full(rows * columns, np.nan, np.float32)
    values[heads != 255] = codes * image["step"] if image["step"] else codes.view(np.float32)
    return values.reshape(rows, columns, order="F" if image["by_columns"] else "C")


def subscribe(client: mqtt.Client, *_: object) -> None:
    """Subscribes on every connection, because a restarted broker forgets the subscription."""
    client.subscribe(arguments.topic, qos=1)


def show(_client: mqtt.Client, _userdata: None, message: mqtt.MQTTMessage) -> None:
    frame = cbor2.loads(message.payload)
    sent, rows, columns = frame["range"], frame["rows"], frame["columns"]
    ranges = unpacked(sent, rows, columns) if isinstance(sent, dict) else as_array(sent)
    centre = ranges[rows // 2, columns // 2]  # NaN where the sensor had no return
    print(f"{frame['source']} {frame['time_us']} {rows}x{columns} {centre:.2f} m", flush=True)


parser = argparse.ArgumentParser()
parser.add_argument("host", nargs="?", default="127.0.0.1")
parser.add_argument("port", nargs="?", default=1883, type=int)
parser.add_argument("topic", nargs="?", default="rangefeed/+/range")
arguments = parser.parse_args()

client = mqtt.Client(CallbackAPIVersion.VERSION2)
client.on_connect = subscribe
client.on_subscribe = lambda *_: print(f"subscribed to {arguments.topic}", flush=True)
client.on_message = show
client.connect_async(arguments.host, arguments.port)
client.loop_forever(retry_first_connection=True)
