"""Serves the Embedder of embedder.bop, and calls it with an asyncio client and with a blocking one."""

import asyncio
from collections.abc import AsyncIterator

import ml_dtypes
import numpy as np

from embedder_bop import EmbedderAsyncClient, EmbedderClient, EmbedderServer, Embedding, Texts
from tensorbop import Code, Error, rpc


class Embedder(EmbedderServer):
    async def embed(self, request: Texts, context: rpc.Context) -> AsyncIterator[Embedding]:
        if not request.texts:
            raise Error("there is no text to embed", Code.INVALID_ARGUMENT)
        for index, text in enumerate(request.texts):
            yield Embedding(index=index, vector=np.array([len(text), 0.5], ml_dtypes.bfloat16))


def call_blocking(url: str) -> None:
    with rpc.Channel(url) as channel:
        for embedding in EmbedderClient(channel).embed(Texts(texts=["cat", "horse"]), timeout=30):
            print("blocking", embedding.index, embedding.vector.tolist())


async def main() -> None:
    async with rpc.Server(Embedder()) as server:
        url = await server.listen("tcp://127.0.0.1:0")
        async with rpc.AsyncChannel(url) as channel:
            async for embedding in EmbedderAsyncClient(channel).embed(Texts(texts=["mule"]), timeout=30):
                print("asyncio", embedding.index, embedding.vector.tolist())
        await asyncio.to_thread(call_blocking, url)


if __name__ == "__main__":
    asyncio.run(main())
