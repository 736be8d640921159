"""Damages a stream of datagrams repeatably, and records which KLV sets the damage touched."""

import random

from rangefeed.codecs import rtp
from tests.support.streams import PID, cut, muxer


def datagrams_of(sets, encapsulation):
    """Returns the datagrams that carry `sets`, each with the indices of the sets in it."""
    mux, data, owners = muxer(synchronous=encapsulation != "async"), b"", []
    for index, packet in enumerate(sets):
        if encapsulation != "bare":
            data += mux.tables()
            packet = mux.klv(PID, packet, 0, encapsulation != "async")
        owners.append((len(data), len(data := data + packet), index))
    pieces = [(piece, set()) for piece in cut(data)]
    for start, end, index in owners:
        for _, held in pieces[start // 1316 : (end - 1) // 1316 + 1]:
            held.add(index)
    if encapsulation == "rtp":
        return [(rtp.encode(piece, 65000 + n, 0), held) for n, (piece, held) in enumerate(pieces)]
    return pieces


def impair(labelled, kind, share, seed, has_rtp=False):
    """Returns the datagrams as they arrive, and the indices of the sets that may not survive."""
    chance, arrived, touched = random.Random(seed), [], set()
    waiting = list(reversed(labelled))
    while waiting:
        datagram, held = waiting.pop()
        if chance.random() >= share or not waiting or not arrived:
            arrived.append(datagram)
        elif kind == "loss":
            touched |= held
        elif kind == "burst":
            burst = [
                waiting.pop() for _ in range(min(chance.choice([1, 15, 31]), len(waiting) - 1))
            ]
            touched = touched.union(held, *(also for _, also in burst))
        elif kind == "duplicate":
            arrived += [datagram, datagram]
        elif kind == "reorder":
            later, also = waiting.pop()
            arrived += [later, datagram]
            touched |= set() if has_rtp else held | also
        elif kind == "bit flip":
            damaged = bytearray(datagram)
            # Half of the flips are aimed at the first 16 bytes, where headers make them worst.
            at = chance.randrange(len(damaged) if chance.random() < 0.5 else 16)
            damaged[at] ^= 1 << chance.randrange(8)
            arrived.append(bytes(damaged))
            touched |= held
        elif kind == "truncation":
            arrived.append(datagram[: chance.randrange(len(datagram))])
            touched |= held
    return arrived, touched
