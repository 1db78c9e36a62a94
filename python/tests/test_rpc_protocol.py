"""The server and the clients against peers that send bytes by hand."""

import asyncio
import random
import socket
import struct
import time

import pytest

from greeter_bop import GreeterMethods, Name
from greeters import connect, in_loop, pair
from scenarios import call, failure, server_context, until
from servers import answering
from tensorbop import Code, wire
from tensorbop.rpc._reader import FrameError, Reader
from tensorbop.wire.rpc_bop import CallHeader, RpcError

END, ERROR, COMPRESSED, TRAILER, CURSOR = 1, 2, 4, 8, 16
ADA = Name(name="Ada").encode()


def frame(flags, payload=b"", stream=0):
    return struct.pack("<IBI", len(payload), flags, stream) + payload


def header(method=GreeterMethods.say_hello.id, **fields):
    return CallHeader(method_id=method, **fields).encode()


async def exchange(url, data):
    """Sends bytes and a ping. Returns the first frame's status, and whether the ping is answered."""
    reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
    try:
        writer.write(data)
        size, flags, _ = struct.unpack("<IBI", await reader.readexactly(9))
        payload = await reader.readexactly(size)
        writer.write(header(254) + frame(END))
        return RpcError.decode(payload).code if flags & ERROR else 0, await reader.read(9) == frame(END)
    finally:
        writer.close()


@pytest.mark.parametrize(
    ("data", "code", "stays"),
    [
        (header() + frame(END, ADA), Code.OK, True),
        (header() + frame(0, ADA) + frame(END), Code.OK, True),
        (header() + frame(END | CURSOR | 128, ADA) + bytes(8), Code.OK, True),
        (header(deadline=wire.Timestamp(2**63 - 1)) + frame(END, ADA), Code.OK, True),
        (b"GET / HTTP/1.1\r\n\r\n", Code.RESOURCE_EXHAUSTED, False),
        (b"\2\0\0\0\1\0", Code.INVALID_ARGUMENT, False),
        (header(deadline=wire.Timestamp(1)) + frame(END, ADA), Code.DEADLINE_EXCEEDED, False),
        (header(99) + frame(0, bytes(1 << 20)) + frame(END), Code.NOT_FOUND, True),
        (header(0) + frame(END), Code.UNIMPLEMENTED, True),
        (header() + frame(END, ADA, stream=1), Code.INVALID_ARGUMENT, False),
        (header() + frame(ERROR), Code.INVALID_ARGUMENT, False),
        (header() + frame(ERROR | TRAILER | END), Code.INVALID_ARGUMENT, False),
        (header()[:3], Code.UNAVAILABLE, False),
        (header(), Code.DEADLINE_EXCEEDED, False),
        (header(GreeterMethods.chat.id) + frame(0, ADA)[:-1], Code.DEADLINE_EXCEEDED, False),
        (header() + struct.pack("<IBI", 2**32 - 1, END, 0), Code.RESOURCE_EXHAUSTED, False),
        (header(GreeterMethods.chat.id) + frame(ERROR | END), Code.CANCELLED, False),
        (header() + frame(COMPRESSED | END, ADA), Code.UNIMPLEMENTED, False),
        (header() + frame(0, ADA) + frame(END, ADA), Code.UNIMPLEMENTED, False),
        (header() + frame(END, ADA[:-1]), Code.INVALID_ARGUMENT, True),
        (header(GreeterMethods.greet_all.id) + frame(0, b"?") + frame(END), Code.INVALID_ARGUMENT, True),
        (b"", Code.UNAVAILABLE, False),
    ],
    ids=lambda value: value[:32].hex() if isinstance(value, bytes) else None,
)
@in_loop
async def test_the_servers_checks(data, code, stays, caplog):
    """The limit "Time that one waits for a handshake, or each 64 KiB of a frame that has begun"."""
    stalls = code in (Code.DEADLINE_EXCEEDED, Code.UNAVAILABLE)
    async with pair("asyncio", stall_timeout=0.5 if stalls else 30) as client:
        assert await exchange(client.url, data) == (code, stays)
        assert not client.server._host.running
    assert not caplog.records


@in_loop
async def test_a_flood_of_connections(certificate):
    """The limit "Connections over that limit that get a status at one time (the rest are closed)"."""
    tls = server_context(*certificate)  # which keeps a silent connection waiting for its handshake
    async with pair("asyncio", url="tls://127.0.0.1:0", tls=tls, max_connections=1) as client:
        address = "127.0.0.1", int(client.url.rpartition(":")[2])
        peers = [await asyncio.open_connection(*address) for _ in range(1 + 64 + 1)]
        assert await peers[-1][0].read() == b""
        assert not any(reader.at_eof() for reader, _ in peers[:-1])
        for _, writer in peers:
            writer.close()


@in_loop
async def test_a_silent_handshake_ends(certificate):
    tls = server_context(*certificate)
    async with pair("asyncio", url="tls://127.0.0.1:0", tls=tls, stall_timeout=0.2) as client:
        reader, writer = await asyncio.open_connection("127.0.0.1", int(client.url.rpartition(":")[2]))
        assert await reader.read() == b""
        writer.close()


@in_loop
async def test_the_server_ends_a_call_at_its_deadline():
    async with pair("asyncio") as client:
        deadline = wire.Timestamp(*divmod(time.time_ns() + 300_000_000, 10**9))
        data = header(deadline=deadline) + frame(END, Name(name="~").encode())
        assert await exchange(client.url, data) == (Code.DEADLINE_EXCEEDED, False)
        await until(lambda: client.service.running == 0)


@pytest.mark.parametrize(
    ("reply", "code", "words"),
    [
        (frame(END, ADA)[:-1], Code.UNAVAILABLE, "closed"),
        (frame(0, ADA), Code.UNAVAILABLE, "truncated"),
        (frame(0, ADA) + frame(END, ADA), Code.DATA_LOSS, "one response"),
        (frame(TRAILER | END, b"\1\0\0\0\0"), Code.DATA_LOSS, "one response"),
        (frame(END, ADA[:-1]), Code.DATA_LOSS, "Greeting.text"),
        (frame(END, ADA, stream=3), Code.DATA_LOSS, "not the header of a frame"),
        (frame(END | COMPRESSED, ADA), Code.DATA_LOSS, "compressed"),
        (frame(END | ERROR, b"?"), Code.DATA_LOSS, "malformed"),
        (frame(END | ERROR, RpcError().encode()), Code.UNKNOWN, "the call failed"),
        (frame(0, ADA) + frame(END | ERROR, RpcError(code=10).encode()), Code.ABORTED, "the call failed"),
        (struct.pack("<IBI", 2**32 - 1, END, 0), Code.RESOURCE_EXHAUSTED, "max_message_size"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", Code.UNAVAILABLE, "speaks HTTP"),
    ],
)
@in_loop
async def test_bad_replies(style, reply, code, words):
    with answering(reply) as url, connect(style, url) as client:
        await failure(call(client, "unary", "a"), code, words)


@pytest.mark.parametrize(
    "behaviour", ["closes after each call", "drops the second call", "refuses the second call", "stalls"]
)
@in_loop
async def test_servers_of_other_habits(style, behaviour):
    calls = []

    async def serve(reader, writer):
        try:
            while size := await reader.read(4):
                method = CallHeader.decode(
                    size + await reader.readexactly(int.from_bytes(size, "little"))
                ).method_id
                await reader.readexactly(struct.unpack("<IBI", await reader.readexactly(9))[0])
                if method == 254:
                    writer.write(frame(END))
                    continue
                calls.append(method)
                if len(calls) == 2 and behaviour == "drops the second call":
                    break
                if len(calls) == 2 and behaviour == "refuses the second call":
                    writer.write(
                        frame(END | ERROR, RpcError(code=14, metadata={"bebop-not-run": "1"}).encode())
                    )
                    break
                writer.write(frame(END, ADA)[: -1 if behaviour == "stalls" else None])
                if behaviour == "closes after each call":
                    await reader.read(1)  # the worst moment
                    break
        finally:
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with connect(style, url, stall_timeout=0.5 if behaviour == "stalls" else 30) as client:
            if behaviour == "stalls":
                await failure(call(client, "unary", "a"), Code.UNAVAILABLE, "raise stall_timeout")
                return
            assert await call(client, "unary", "a") == "Ada"
            if behaviour == "drops the second call":
                await failure(call(client, "unary", "a"), Code.UNAVAILABLE)
            else:
                assert await call(client, "unary", "a") == "Ada"
    assert len(calls) == (3 if behaviour == "refuses the second call" else 2)


def read_all(data, chance):
    """Returns the frames that a server's reader finds in bytes that come in pieces of random sizes."""
    reader, frames = Reader(1 << 20, 1 << 10, serving=True), []
    ours, theirs = socket.socketpair()
    with ours, theirs:
        while data:
            size = chance.choice((1, 3, 9, 5000, 50_000))
            theirs.sendall(data[:size])
            due, data = len(data[:size]), data[size:]
            while due:
                due -= reader.fill(ours)
                frames += [
                    (flags, bytes(payload), cursor) for flags, payload, cursor in iter(reader.pop, None)
                ]
    return frames


def test_the_reader_on_random_input():
    chance = random.Random(1)
    for _ in range(200):
        frames, data = [], b""
        for _ in range(2):
            frames.append((0, header(), None))
            data += header()
            for end in (0, 0, END):
                payload = chance.randbytes(chance.choice((0, 1, 4087, 32767, 32768, 70_000)))
                cursor = chance.choice((None, 0, 2**64 - 1))
                frames.append((end if cursor is None else end | CURSOR, payload, cursor))
                data += frame(frames[-1][0], payload) + (b"" if cursor is None else struct.pack("<Q", cursor))
        assert read_all(data, chance) == frames
        damaged = bytearray(data)
        damaged[chance.randrange(len(header()) + 9)] ^= 1 << chance.randrange(8)
        try:
            found = read_all(bytes(damaged), chance)
        except FrameError:
            continue
        assert found != frames
