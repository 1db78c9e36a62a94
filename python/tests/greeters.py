"""The service that each language's clients call, and a blocking client behind the asyncio client's methods.

The name "!" makes a handler fail, and "~" makes it wait until its call ends. internal/testing/e2e has the
same service in Go, and typescript/test/greeter.ts in TypeScript.
"""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterable
from concurrent.futures import ThreadPoolExecutor

import tensorbop
from greeter_bop import GreeterAsyncClient, GreeterClient, GreeterServer, Greeting
from tensorbop import Code, rpc


class Greeter(GreeterServer):
    def __init__(self):
        self.running = self.sent = 0
        self.contexts = []

    async def obey(self, name, context):
        self.contexts.append(context)
        context.trailer.update((k, v) for k, v in context.metadata.items() if k.startswith("echo"))
        if name == "!":
            raise tensorbop.Error("no shouting", Code.ABORTED, reasons=["greeter.loud"])
        if name == "~":
            self.running += 1
            try:
                await asyncio.Future()
            finally:
                self.running -= 1

    async def say_hello(self, request, context):
        await self.obey(request.name, context)
        facts = {
            "running": self.running,
            "sent": self.sent,
            "deadline": round((context.deadline or 0) * 1000),
        }
        return Greeting(text=str(facts.get(request.name, f"Hello, {request.name}")))

    async def spell(self, request, context):
        self.sent = 0
        while request.name == "endless":
            yield Greeting(text="x" * (1 << 16))
            self.sent += 1
        for i in range(context.cursor, len(request.name)):
            await self.obey(request.name[i], context)
            yield context.with_cursor(Greeting(text=request.name[i]), i + 1)

    async def greet_all(self, requests, context):
        names = []
        async for request in requests:
            await self.obey(request.name, context)
            names.append(request.name)
        return Greeting(text=",".join(names))

    async def chat(self, requests, context):
        async for request in requests:
            await self.obey(request.name, context)
            yield Greeting(text=request.name)


THREADS = ThreadPoolExecutor(32)


async def in_thread(canceller, call):
    """Makes a blocking call. Cancelling the task cancels the call, which must then raise CANCELLED."""
    future = asyncio.wrap_future(THREADS.submit(call))
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        canceller.cancel()
        [error] = await asyncio.gather(future, return_exceptions=True)
        assert getattr(error, "code", None) == Code.CANCELLED, error
        raise


def blocking(source):
    """Turns an async generator into an iterator for another thread."""
    if not isinstance(source, AsyncIterable):
        return source
    loop = asyncio.get_running_loop()

    async def step():
        return await anext(source, None)

    return iter(lambda: asyncio.run_coroutine_threadsafe(step(), loop).result(), None)


class StreamInThread:
    def __init__(self, start, source, options):
        self.canceller = options.setdefault("canceller", rpc.Canceller())
        self.stream = start(blocking(source), **options)

    def __getattr__(self, name):
        return getattr(self.stream, name)

    def __aiter__(self):
        return self

    async def __anext__(self):
        if (response := await in_thread(self.canceller, lambda: next(self.stream, None))) is None:
            raise StopAsyncIteration
        return response


class ClientInThreads:
    def __init__(self, channel):
        self.client = GreeterClient(channel)

    async def _single(self, call, source, options):
        canceller, source = options.setdefault("canceller", rpc.Canceller()), blocking(source)
        return await in_thread(canceller, lambda: call(source, **options))

    def say_hello(self, request, **options):
        return self._single(self.client.say_hello, request, options)

    def greet_all(self, requests, **options):
        return self._single(self.client.greet_all, requests, options)

    def spell(self, request, **options):
        return StreamInThread(self.client.spell, request, options)

    def chat(self, requests, **options):
        return StreamInThread(self.client.chat, requests, options)


@contextlib.contextmanager
def connect(style, url, **options):
    """Gives a client of the style "blocking" or "asyncio", with its channel as an attribute."""
    channel = {"blocking": rpc.Channel, "asyncio": rpc.AsyncChannel}[style](url, **options)
    client = ClientInThreads(channel) if style == "blocking" else GreeterAsyncClient(channel)
    client.channel = channel
    with contextlib.closing(channel):
        yield client


LOOPBACK = "tcp://127.0.0.1:0"


def in_loop(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(asyncio.wait_for(test(*args, **kwargs), 60))

    return run


@contextlib.asynccontextmanager
async def pair(style, service=None, url=LOOPBACK, client=None, tls=None, **options):
    """Gives a client, with its server, service and URL as attributes."""
    service = service or Greeter()
    async with rpc.Server(service, **options) as server:
        url = await server.listen(url, tls=tls)
        with connect(style, url, **client or {}) as caller:
            caller.server, caller.service, caller.url = server, service, url
            yield caller
