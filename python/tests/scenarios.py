"""What each Python client must do with every server of the service in greeters.py.

The matrix in internal/testing/e2e runs this file: scenarios.py serve|blocking|asyncio URL [CERTIFICATE [KEY]]
"""

import asyncio
import dataclasses
import inspect
import ssl
import sys
import time

import pytest

import tensorbop
from greeter_bop import GreeterMethods, Name
from greeters import Greeter, connect
from tensorbop import Code, rpc

KINDS = ("unary", "server stream", "client stream", "duplex")


async def texts(stream):
    return [greeting.text async for greeting in stream]


async def call(client, kind, name, **options):
    """Makes a call of some type with one name, and returns the texts of the responses, joined."""
    request = Name(name=name)
    if kind == "unary":
        return (await client.say_hello(request, **options)).text.removeprefix("Hello, ")
    if kind == "client stream":
        return (await client.greet_all([request], **options)).text
    stream = client.chat([request], **options) if kind == "duplex" else client.spell(request, **options)
    return "".join(await texts(stream))


async def failure(work, code, words=""):
    with pytest.raises(tensorbop.Error, match=words or None) as caught:
        await work
    assert caught.value.code == code, caught.value
    return caught.value


async def until(holds):
    async with asyncio.timeout(30):
        while not (await result if inspect.isawaitable(result := holds()) else result):
            await asyncio.sleep(0.01)


async def running(client, count):
    async def holds():
        return await call(client, "unary", "running") == str(count)

    await until(holds)


async def metadata_and_trailers(client):
    metadata = {"echo": "plain", "echo Ü": " a&b=\r\n+😀", "echo-empty": ""}
    for kind in KINDS:
        trailer = {}
        assert await call(client, kind, "Ada", metadata=metadata, trailer=trailer) == "Ada"
        assert trailer == metadata


async def errors(client):
    for kind in KINDS:
        error = await failure(call(client, kind, "!", metadata={"echo": "e"}), Code.ABORTED, "no shouting")
        assert (error.reasons, error.metadata) == (("greeter.loud",), {"echo": "e"})


async def deadlines(client):
    for kind in KINDS:
        await failure(call(client, kind, "~", timeout=0.1), Code.DEADLINE_EXCEEDED)
        await failure(call(client, kind, "a", timeout=0), Code.DEADLINE_EXCEEDED)
        await running(client, 0)
    before = time.time()
    told = int(await call(client, "unary", "deadline", timeout=1000)) / 1000
    assert before + 999 < told < time.time() + 1001


async def cancellation(client):
    for kind in KINDS:
        task = asyncio.create_task(call(client, kind, "~"))
        await running(client, 1)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        await running(client, 0)


async def an_unknown_method(client):
    absent = dataclasses.replace(GreeterMethods.say_hello, id=0x12345)
    if isinstance(client.channel, rpc.Channel):
        work = asyncio.to_thread(client.channel.unary, absent, Name(name=""))
    else:
        work = client.channel.unary(absent, Name(name=""))
    assert (await failure(work, Code.NOT_FOUND)).reasons == ("rpc.no-method",)


async def empty_streams(client):
    assert await texts(client.spell(Name(name=""))) == await texts(client.chat([])) == []
    assert (await client.greet_all([])).text == ""


async def a_stream_resumes_from_its_cursor(client):
    stream = client.spell(Name(name="ab!"))
    await failure(texts(stream), Code.ABORTED)
    assert await texts(client.spell(Name(name="abcd"), cursor=stream.cursor)) == ["c", "d"]


async def a_duplex_call_takes_turns(client):
    heard = []

    async def names():
        for i in range(3):
            yield Name(name=str(i))
            await until(lambda i=i: len(heard) > i)

    async for greeting in client.chat(names()):
        heard += [greeting.text]
    assert heard == ["0", "1", "2"]


async def a_source_that_fails_cancels_its_call(client):
    async def names():
        yield Name(name="~")
        await running(client, 1)
        raise OSError("the source broke")

    for start in (client.greet_all, lambda source: texts(client.chat(source))):
        with pytest.raises(OSError, match="the source broke"):
            await start(names())
        await running(client, 0)


async def large_messages_and_many_calls_at_once(client):
    large = "0123456789" * 300_000
    assert await call(client, "unary", large) == large
    # More than the sockets hold, so that the client must read while it sends.
    assert await texts(client.chat([Name(name=large)] * 6)) == [large] * 6
    names = [str(i) for i in range(20)]
    assert await asyncio.gather(*(call(client, "unary", name) for name in names)) == names


async def a_handler_that_does_not_read_slows_its_caller(client):
    names = iter([Name(name="~")] + [Name(name="x" * (1 << 16))] * 2000)
    await failure(client.greet_all(names, timeout=0.5), Code.DEADLINE_EXCEEDED)
    assert len(list(names)) > 1000
    await running(client, 0)


async def a_caller_that_does_not_read_slows_the_server(client):
    async def stalled():
        before = await call(client, "unary", "sent")
        await asyncio.sleep(0.2)
        return before == await call(client, "unary", "sent")

    stream = client.spell(Name(name="endless"))
    await anext(stream)
    await until(stalled)
    assert int(await call(client, "unary", "sent")) < 1000
    stream.close()
    await failure(anext(stream), Code.CANCELLED)


ALL = [
    metadata_and_trailers,
    errors,
    deadlines,
    cancellation,
    an_unknown_method,
    empty_streams,
    a_stream_resumes_from_its_cursor,
    a_duplex_call_takes_turns,
    a_source_that_fails_cancels_its_call,
    large_messages_and_many_calls_at_once,
    a_handler_that_does_not_read_slows_its_caller,
    a_caller_that_does_not_read_slows_the_server,
]


def server_context(certificate, key):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key)
    return context


async def main(role, url, certificate=None, key=None):
    if role == "serve":
        async with rpc.Server(Greeter()) as server:
            url = await server.listen(url, tls=certificate and server_context(certificate, key))
            print("listening on", url, flush=True)
            await server.wait_closed()
        return
    with connect(role, url, tls=certificate and ssl.create_default_context(cafile=certificate)) as client:
        for scenario in ALL:
            await asyncio.wait_for(scenario(client), 60)
    print("passed")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
