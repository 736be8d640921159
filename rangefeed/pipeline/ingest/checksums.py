"""The checksum of each KLV set that has one."""

from collections.abc import Callable
from functools import partial

from rangefeed.codecs import st0601, st1002, st1107
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.splitter import Checks
from rangefeed.pipeline.sets import NAMES


def _check(key: bytes, is_sound: Callable[[Buffer], bool], packet: Buffer) -> Fault | None:
    return (
        None if is_sound(packet) else Fault(Reason.CRC, f"an {NAMES[key]} set fails its checksum")
    )


def checks(accept_value_crc: bool = False) -> Checks:
    return {
        st1002.KEY: partial(st1002.check_crc, accept_value_crc=accept_value_crc),
        st0601.KEY: partial(_check, st0601.KEY, st0601.checksum_ok),
        st1107.KEY: partial(_check, st1107.KEY, st1107.checksum_ok),
    }
