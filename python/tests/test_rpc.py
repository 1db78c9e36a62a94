"""The blocking and the asyncio client, with the Python server. internal/testing/e2e has the other pairs."""

import asyncio
import contextlib
import gc
import http.server
import os
import pickle
import socket
import ssl
import threading

import pytest

import scenarios
import tensorbop
from greeter_bop import GreeterAsyncClient, GreeterClient, GreeterServer, Greeting, Name
from greeters import LOOPBACK, Greeter, connect, in_loop, pair
from scenarios import KINDS, call, failure, server_context, texts, until
from servers import Fault, Relay
from tensorbop import Code, rpc, wire


@pytest.mark.parametrize("scenario", scenarios.ALL)
@in_loop
async def test_scenario(style, scenario, caplog):
    async with pair(style) as client:
        await scenario(client)
    assert not caplog.records


@in_loop
async def test_mutual_tls(style, certificate):
    theirs = server_context(*certificate)
    theirs.verify_mode = ssl.CERT_REQUIRED
    theirs.load_verify_locations(certificate[0])
    known, anonymous = (ssl.create_default_context(cafile=certificate[0]) for _ in range(2))
    known.load_cert_chain(*certificate)
    async with pair(style, url="tls://127.0.0.1:0", tls=theirs, client={"tls": known}) as client:
        await scenarios.large_messages_and_many_calls_at_once(client)
        assert {context.identity for context in client.service.contexts} == {"test"}
        client.service.contexts.clear()
        for tls, words in ((anonymous, "certificate required"), (None, "certificate verify failed")):
            with connect(style, client.url, tls=tls) as stranger:
                await failure(call(stranger, "unary", "a"), Code.UNAVAILABLE, words)
        with connect(style, client.url.replace("tls", "tcp")) as plain:
            await failure(call(plain, "unary", "a"), Code.UNAVAILABLE, "expect TLS")
        assert not client.service.contexts


@in_loop
async def test_a_reset_tls_connection_harms_no_other(style, certificate):
    ours = {"tls": ssl.create_default_context(cafile=certificate[0])}
    async with pair(style, url="tls://127.0.0.1:0", tls=server_context(*certificate), client=ours) as client:
        for _ in range(3):
            await scenarios.a_source_that_fails_cancels_its_call(client)


@in_loop
async def test_tokens_and_checks(style):
    async def check(context):
        if context.identity != "ada":
            raise tensorbop.Error("only Ada", Code.PERMISSION_DENIED)

    tokens = {"secret": "ada", "other": "bob"}
    async with pair(style, tokens=tokens, check=check, client={"token": "secret"}) as client:
        for token, code in ((None, 16), ("wrong", 16), ("other", Code.PERMISSION_DENIED)):
            with connect(style, client.url, token=token) as stranger:
                for kind in KINDS:
                    await failure(call(stranger, kind, "a" * (5 << 20)), code)
        assert not client.service.contexts
        assert [await call(client, kind, "a") for kind in KINDS] == ["a"] * 4


@in_loop
async def test_calls_of_every_type_reuse_a_connection(style):
    async with pair(style) as client:
        for kind in ("unary", "server stream", "client stream", "unary", "duplex"):
            await call(client, kind, "a")
        assert len({context.peer for context in client.service.contexts}) == 1


@in_loop
async def test_limits_on_sizes(style):
    """The limits:

    "A message that a Python channel or server receives"
    "A call header, trailer or error that one receives"
    """
    sizes = {"max_message_size": 1005, "max_metadata_size": 500}
    for options in (sizes, {"client": sizes}):
        async with pair(style, **options) as client:
            for kind in ("client stream", "duplex"):
                assert await call(client, kind, "a" * 1000) == "a" * 1000
                await failure(
                    call(client, kind, "a" * 1001), Code.RESOURCE_EXHAUSTED, "raise max_message_size"
                )
            await failure(
                call(client, "unary", "a" * (20 << 20)), Code.RESOURCE_EXHAUSTED, "max_message_size"
            )
            metadata = {"echo": "a" * 500}
            await failure(call(client, "unary", "a", metadata=metadata), 8, "raise max_metadata_size")
    async with pair(style) as client:
        await failure(call(client, "unary", "a" * ((64 << 20) - 4)), 8, f"limit of {64 << 20}")
        await failure(call(client, "unary", "a", metadata={"": "a" * (64 << 10)}), 8, f"limit of {64 << 10}")


@in_loop
async def test_decoders(style):
    """The limit "Counts, depth and memory when one decodes a message"."""
    decoder = wire.Decoder(max_size=8)
    async with pair(style, decoder=decoder, client={"decoder": decoder}) as client:
        for kind in KINDS:
            await failure(call(client, kind, "long"), Code.RESOURCE_EXHAUSTED, "Decoder.max_size")
        with pytest.raises(wire.DecodeError):
            await call(client, "unary", "a")


@pytest.mark.parametrize("limit", ["max_calls", "max_connections"])
@in_loop
async def test_limits_on_calls_and_connections(style, limit):
    """The limit "A Python server's open connections; its running calls"."""
    async with pair(style, **{limit: 2}) as client:
        waiting = [asyncio.create_task(call(client, "unary", "~")) for _ in range(2)]
        await until(lambda: client.service.running == 2)
        await failure(call(client, "unary", "a"), Code.RESOURCE_EXHAUSTED, f"raise {limit}")
        waiting[0].cancel()
        await until(lambda: len(client.server._sessions) == 1 == client.service.running)
        assert await call(client, "unary", "a") == "a"
        client.channel.close()
        await failure(waiting[1], Code.CANCELLED)
        with pytest.raises(ValueError, match="closed"):
            await call(client, "unary", "a")


@in_loop
async def test_silence_between_messages_is_no_stall(style):
    async def names():
        for name in "ab":
            await asyncio.sleep(1.2)
            yield Name(name=name)

    async with pair(style, stall_timeout=1, idle_timeout=1, client={"stall_timeout": 1}) as client:
        assert await texts(client.chat(names())) == ["a", "b"]


@in_loop
async def test_an_idle_connection_closes_unnoticed(style):
    """The limit "Time that a Python server's connection may be idle"."""
    async with pair(style, idle_timeout=0.3) as client:
        for kind in ("unary", "unary", "duplex"):
            assert await call(client, kind, "a") == "a"
            await until(lambda: not client.server._sessions)


@in_loop
async def test_a_caller_that_never_reads_is_dropped(style, caplog):
    """The limit "Time that a Python server's caller may leave responses unread"."""
    async with pair(style, write_timeout=0.3) as client:
        stream = client.spell(Name(name="endless"))
        await anext(stream)
        await until(lambda: "raise write_timeout" in caplog.text)
        await failure(texts(stream), Code.UNAVAILABLE)


@in_loop
async def test_cancelling_reaches_a_handler_that_does_not_read(style):
    async with pair(style) as client:
        canceller, names = rpc.Canceller(), [Name(name="~")] + [Name(name="x" * (1 << 20))] * 64
        task = asyncio.create_task(client.greet_all(names, canceller=canceller))
        await until(lambda: client.service.running == 1)
        await asyncio.sleep(0.2)
        canceller.cancel()
        await failure(task, Code.CANCELLED)
        await until(lambda: client.service.running == 0)
        await failure(call(client, "unary", "a", canceller=canceller), Code.CANCELLED)


@in_loop
async def test_dropping_a_stream_cancels_it(style):
    async with pair(style) as client:
        async for _ in client.chat([Name(name="a"), Name(name="~")]):
            await until(lambda: client.service.running == 1)
            break
        await until(lambda: client.service.running == 0)


@in_loop
async def test_a_graceful_stop(style, tmp_path):
    url, go_on = f"unix://{tmp_path}/s", asyncio.Event()

    async def names():
        yield Name(name="a")
        await go_on.wait()
        yield Name(name="b")

    async with pair(style, url=url) as client:
        stuck = asyncio.create_task(call(client, "unary", "~"))
        stream = client.chat(names())
        await anext(stream)
        await until(lambda: client.service.running == 1)
        await call(client, "unary", "leaves an idle connection")
        closing = asyncio.create_task(client.server.close(grace=3))
        await client.service.contexts[0].stopping.wait()
        async with pair(style, url=url) as successor:
            go_on.set()
            assert await texts(stream) == ["b"]
            await call(client, "unary", "new")
            assert len(successor.service.contexts) == 1
            assert not stuck.done()
            await failure(stuck, Code.UNAVAILABLE, "stopped before the call ended")
            await closing
            assert client.service.running == 0
            assert (tmp_path / "s").exists()
    assert not (tmp_path / "s").exists()


class Flaky(Greeter):
    """Fails every second time, as a handler does whose downstream server is stopping."""

    tries = 0

    async def obey(self, name, context):
        self.tries += 1
        if self.tries % 2:
            raise tensorbop.UnavailableError(
                "flaky", metadata={"bebop-not-run": "1"}, reasons=["rpc.no-method"]
            )

    async def spell(self, request, context):
        if request.name == "no cursors":
            yield Greeting(text="a")
            raise tensorbop.UnavailableError("flaky")
        async for greeting in super().spell(request, context):
            yield greeting


@in_loop
async def test_only_retry_repeats_a_call_that_may_have_run(style):
    async with pair(style, Flaky()) as client:
        error = await failure(call(client, "unary", "a"), Code.UNAVAILABLE)
        assert (client.service.tries, error.reasons, error.metadata) == (1, (), {})
        client.service.tries = 0
        assert await call(client, "unary", "a", retry=True) == "a"
        assert await call(client, "server stream", "abcdefgh", retry=True) == "abcdefgh"
        stream = client.spell(Name(name="no cursors"), retry=True)
        await anext(stream)
        await failure(anext(stream), Code.UNAVAILABLE)
        await failure(
            texts(client.spell(Name(name="no cursors"), cursor=1)), Code.UNIMPLEMENTED, "cannot resume"
        )


@in_loop
async def test_attempts_end(style):
    """The limit "A channel's attempts to connect, repeat or resume"."""

    async def check(context):
        seen.append(context.time_left())
        raise tensorbop.UnavailableError("down")

    seen = []
    async with pair(style, check=check) as client:
        await failure(call(client, "unary", "a", retry=True, timeout=50), Code.UNAVAILABLE, "down")
    assert len(seen) == 6
    assert 0 < seen[-1] < seen[0] - 0.7 < 50


@in_loop
async def test_a_stream_resumes_after_its_connection_breaks(style):
    async with pair(style) as direct:
        with contextlib.closing(Relay(direct.url)) as relay, connect(style, relay.url) as client:
            relay.faults += [Fault(50, "cut"), Fault(50, "cut"), Fault(30, "cut")]
            await failure(call(client, "server stream", "abcdef"), Code.UNAVAILABLE, "truncated")
            assert await call(client, "server stream", "abcdef", retry=True) == "abcdef"
            assert relay.connections == 4


class Faulty(GreeterServer):
    async def say_hello(self, request, context):
        if request.name == "cancel":
            raise asyncio.CancelledError
        if request.name == "trailer":
            context.trailer["count"] = 1
            return Greeting(text="")
        if request.name == "long":
            raise tensorbop.Error("x" * (1 << 20), 200)
        if request.name == "stubborn":
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Future()
            return Greeting(text="too late")
        return {"none": None, "type": request, "field": Greeting(text=1)}[request.name]


@in_loop
async def test_faulty_handlers(style, caplog):
    async with pair(style, Faulty()) as client:
        for name, logged in {
            "secret": "secret",
            "none": "NoneType",
            "type": "needs a Greeting",
            "field": "Greeting.text",
            "trailer": "Trailing",
        }.items():
            error = await failure(call(client, "unary", name), Code.INTERNAL)
            assert logged in caplog.text
            assert logged not in error.detail
        await failure(call(client, "unary", "cancel"), Code.CANCELLED)
        # The limit "The detail of a Python handler's error (the rest is cut)".
        assert (await failure(call(client, "unary", "long"), 200)).detail == f"{client.url}: {'x' * 8192}"
        stubborn = asyncio.create_task(call(client, "unary", "stubborn"))
        for kind in KINDS[1:]:
            await failure(call(client, kind, "a"), Code.UNIMPLEMENTED, "not implemented")
        await until(lambda: any("SayHello" in task.get_name() for task in asyncio.all_tasks()))
        await client.server.close()
        await failure(stubborn, Code.UNAVAILABLE)


@in_loop
async def test_misuse(style):
    async with pair(style) as client:
        with pytest.raises(TypeError, match="no option 'deadline'"):
            await call(client, "unary", "a", deadline=1)
        with pytest.raises(TypeError, match="needs a Name, not Greeting"):
            await client.greet_all([Greeting(text="a")])
        with pytest.raises(TypeError, match="iterable of requests, not Name"):
            await client.greet_all(Name(name="a"))
        with pytest.raises(ValueError, match="retry"):
            await call(client, "duplex", "a", retry=True)
        with pytest.raises(wire.EncodeError, match="metadata"):
            await call(client, "unary", "a", metadata={"count": 1})
        with pytest.raises(ValueError, match="needs tls"):
            await client.server.listen("tls://127.0.0.1:0")
        with pytest.raises(ValueError, match="would not use"):
            await client.server.listen(LOOPBACK, tls=ssl.create_default_context())
    with pytest.raises(TypeError, match="not an instance"):
        rpc.Server(Greeter)
    with pytest.raises(ValueError, match="already served"):
        rpc.Server(Greeter(), Faulty())
    with pytest.raises(ValueError, match="empty"):
        rpc.Server(tokens={})


@in_loop
async def test_a_unix_socket_replaces_only_a_dead_one(tmp_path):
    (tmp_path / "file").write_text("kept")
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(f"{tmp_path}/s")
    async with pair("asyncio", url=f"unix://{tmp_path}/s") as client:
        for name in ("s", "file"):
            with pytest.raises(OSError, match="in use"):
                await client.server.listen(f"unix://{tmp_path}/{name}")
        assert await call(client, "unary", "a") == "a"
    assert (tmp_path / "file").read_text() == "kept"


@in_loop
async def test_an_http_port_and_no_server(style, tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as web:
        web.RequestHandlerClass = type(
            "H", (web.RequestHandlerClass,), {"default_request_version": "HTTP/1.0"}
        )
        threading.Thread(target=web.serve_forever, args=(0.01,)).start()
        try:
            with connect(style, f"tcp://127.0.0.1:{web.server_port}") as client:
                await failure(call(client, "unary", "a"), Code.UNAVAILABLE, "speaks HTTP")
        finally:
            web.shutdown()
    with connect(style, f"unix://{tmp_path}/absent") as client:
        await failure(call(client, "unary", "a", timeout=1), Code.UNAVAILABLE, "No such file")


@in_loop
async def test_an_endless_stream_leaves_the_loop_to_others():
    class Endless(Greeter):
        async def spell(self, request, context):
            while True:
                yield Greeting(text="")

    async with pair("asyncio", Endless()) as client:
        reading = asyncio.create_task(texts(client.spell(Name(name=""))))
        for _ in range(3):
            assert await call(client, "unary", "a") == "a"
        reading.cancel()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@in_loop
async def test_channels_in_other_processes_and_loops():
    def use(url):
        with rpc.Channel(url, token="secret") as channel:
            client = GreeterClient(channel)
            stream = client.spell(Name(name="endless"))
            next(stream)
            client.say_hello(Name(name="leaves an idle connection"))
            if not (child := os.fork()):
                try:
                    stream.close()
                    os._exit(client.say_hello(Name(name="child")).text != "Hello, child")
                finally:
                    os._exit(2)
            assert os.waitpid(child, 0)[1] == 0
            assert all(next(stream).text for _ in range(500))
            assert GreeterClient(pickle.loads(pickle.dumps(channel))).say_hello(Name(name="")).text
        client = GreeterAsyncClient(rpc.AsyncChannel(url, token="secret"))
        assert [asyncio.run(call(client, "duplex", name)) for name in "ab"] == ["a", "b"]

    async with pair("blocking", tokens={"secret": ""}) as client:
        await asyncio.to_thread(use, client.url)
        parent, child = client.service.contexts[:2]
        assert parent.peer != child.peer
    gc.collect()
