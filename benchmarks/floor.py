"""A baseline for the daemon's CPU time, which only receives datagrams and publishes bytes.

    python -m benchmarks.floor BROKER_PORT BYTES_IN BYTES_OUT

It prints its UDP port, and then publishes BYTES_OUT for every BYTES_IN that arrive. That is the
least that any asyncio daemon must do for a frame.
"""

import asyncio
import socket
import sys

import aiomqtt
import uvloop


class Counter(asyncio.DatagramProtocol):
    def __init__(self, frame_bytes: int) -> None:
        self.frames: asyncio.Queue[None] = asyncio.Queue()
        self._frame_bytes = frame_bytes
        self._received = 0

    def datagram_received(self, data: bytes, _: object) -> None:
        self._received += len(data)
        if self._received >= self._frame_bytes:
            self._received -= self._frame_bytes
            self.frames.put_nowait(None)


async def main(broker_port: int, bytes_in: int, bytes_out: int) -> None:
    udp, counter = socket.socket(type=socket.SOCK_DGRAM), Counter(bytes_in)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**24)
    udp.bind(("127.0.0.1", 0))
    await asyncio.get_running_loop().create_datagram_endpoint(lambda: counter, sock=udp)
    payloads = {"frame": bytes(400), "range": bytes(bytes_out - 400)}
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", broker_port, socket_options=no_delay) as client:
        print("port", udp.getsockname()[1], flush=True)
        for count in range(1, 10**9):
            await counter.frames.get()
            await asyncio.gather(*(client.publish(f"floor/{n}", p, 1) for n, p in payloads.items()))
            if count % 100 == 0:
                print("published", count, flush=True)


if __name__ == "__main__":
    uvloop.run(main(*map(int, sys.argv[1:])))
