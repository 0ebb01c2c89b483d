"""A TCP relay on loopback that delays each direction by half a round trip, and holds it to a rate.

Its arguments are the server's port, the round trip in seconds, and bytes a second. It prints its own port.
"""

import asyncio
import sys
import time
from contextlib import suppress

PIECE_BYTES = 256 << 10
# How far a sender may run ahead of the link, as a router's queue allows.
QUEUE_SECONDS = 0.05


class Direction:
    """All connections share it."""

    def __init__(self, delay: float, rate: float) -> None:
        self.delay, self.rate, self.busy_until = delay, rate, 0.0

    async def carry(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, opened: float) -> None:
        on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            with suppress(ConnectionError):
                while True:
                    due, piece = await on_the_way.get()
                    await asyncio.sleep(due - time.monotonic())
                    if not piece:
                        break
                    sink.write(piece)
                    await sink.drain()
            sink.close()

        delivering = asyncio.create_task(deliver())
        with suppress(ConnectionError):
            while piece := await source.read(PIECE_BYTES):
                self.busy_until = max(self.busy_until, time.monotonic()) + len(piece) / self.rate
                on_the_way.put_nowait((max(self.busy_until, opened) + self.delay, piece))
                await asyncio.sleep(self.busy_until - QUEUE_SECONDS - time.monotonic())
        on_the_way.put_nowait((0, b""))
        await delivering


async def main() -> None:
    port, round_trip, rate = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
    up, down = Direction(round_trip / 2, rate), Direction(round_trip / 2, rate)

    async def connect(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        # A new connection costs a round trip.
        opened = time.monotonic() + round_trip
        from_server, to_server = await asyncio.open_connection("127.0.0.1", port, limit=PIECE_BYTES)
        await asyncio.gather(up.carry(from_client, to_server, opened), down.carry(from_server, to_client, 0))

    server = await asyncio.start_server(connect, "127.0.0.1", 0, limit=PIECE_BYTES)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
