"""Joins the loopback of one network namespace to those of the others, through Unix sockets in the working folder.

    relay.py PORT,PORT,... OWN COMMAND...

COMMAND listens on the port at index OWN, and takes over this process. The relay ends with it.
"""

import asyncio
import ctypes
import fcntl
import os
import signal
import socket
import struct
import sys
from contextlib import suppress
from functools import partial

import numpy as np

_SET_INTERFACE_FLAGS, _UP, _SET_PARENT_DEATH_SIGNAL = 0x8914, 1, 1


async def pump(reader, writer, counter):
    with suppress(OSError):
        while data := await reader.read(1 << 20):
            counter += len(data)
            writer.write(data)
            await writer.drain()
    writer.close()


async def join(connect, counter, reader, writer):
    try:
        far_reader, far_writer = await connect()
    except OSError:
        writer.close()
        return
    await asyncio.gather(pump(reader, far_writer, counter), pump(far_reader, writer, counter))


async def serve(ports, own):
    traffic = np.memmap("traffic", np.int64, "r+", shape=(len(ports), len(ports)))
    inward = partial(asyncio.open_connection, "127.0.0.1", ports[own])
    servers = [await asyncio.start_unix_server(partial(join, inward, np.zeros(1)), f"{own}.socket")]
    for other in set(range(len(ports))) - {own}:
        outward = partial(join, partial(asyncio.open_unix_connection, f"{other}.socket"), traffic[own, other, None])
        servers.append(await asyncio.start_server(outward, "127.0.0.1", ports[other]))
    await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    ports, own = list(map(int, sys.argv[1].split(","))), int(sys.argv[2])
    if own:  # a new namespace starts with its loopback down
        with socket.socket() as control:
            fcntl.ioctl(control, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    if os.fork():
        os.execv(sys.argv[3], sys.argv[3:])
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    asyncio.run(serve(ports, own))
