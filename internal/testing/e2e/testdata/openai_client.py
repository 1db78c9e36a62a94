"""Compares a gateway with its upstream, through OpenAI's own client: GATEWAY UPSTREAM."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openai

gateway = openai.OpenAI(base_url=sys.argv[1], api_key="callers-token", max_retries=0)
upstream = openai.OpenAI(base_url=sys.argv[2], api_key="upstream-key", max_retries=0)
(model,) = [m.id for m in gateway.models.list()]
assert [model] == [m.id for m in upstream.models.list()]
assert gateway.models.retrieve(model).id == model


def embed(client, texts, **options):
    answer = client.embeddings.create(model=model, input=texts, **options)
    assert [d.index for d in answer.data] == list(range(len(answer.data)))
    assert answer.usage.prompt_tokens > 0
    return np.array([d.embedding for d in answer.data])


def refusal(texts, **options):
    try:
        embed(gateway, texts, **options)
    except openai.APIStatusError as error:
        return error
    raise AssertionError(f"{texts!r:.40} was accepted")


names = ["Lily", "Tom", "A café owner", "The big dog", "猫", "Grandma"]
deeds = ["ran home.", "found a red ball in the park.", "was sad", "said, \"Hello!\"", "ate 12 apples", "flew a kite\nall day"]
texts = [f"{name} {deed}" for name in names for deed in deeds]
want = np.concatenate([embed(upstream, text) for text in texts])


def check(got):
    assert ((got * want).sum(axis=1) > 0.9999).all()  # both have length 1
    assert ((got @ want.T).argmax(axis=1) == np.arange(len(texts))).all()


check(embed(gateway, texts))  # the client asks for base64
check(embed(gateway, texts, encoding_format="float"))
short = want[:1, :8] / np.linalg.norm(want[0, :8])
np.testing.assert_allclose(embed(gateway, texts[0], dimensions=8), short, atol=0.01)

with ThreadPoolExecutor(16) as pool:
    before = [pool.submit(embed, gateway, text) for text in texts[:18]]
    too_long = pool.submit(refusal, "once upon a time " * 300)
    after = [pool.submit(embed, gateway, text) for text in texts[18:]]
    check(np.concatenate([call.result() for call in before + after]))
    assert "input 0: the upstream answered" in too_long.result().message, too_long.result()
    assert isinstance(too_long.result(), openai.BadRequestError)

assert isinstance(refusal([]), openai.BadRequestError)
assert refusal([[1, 2, 3]]).param == "input"
assert refusal("a", dimensions=100_000).param == "dimensions"
gateway.api_key = "upstream-key"
assert isinstance(refusal("a"), openai.AuthenticationError)
print("ok")
