"""The senders use `cut` too, so that every kind of link carries datagrams of one size."""

from rangefeed.files.playback import DATAGRAM_BYTES as DATAGRAM_BYTES
from rangefeed.files.playback import Timed as Timed
from rangefeed.files.playback import cut as cut
from rangefeed.files.playback import timed_datagrams as timed_datagrams
