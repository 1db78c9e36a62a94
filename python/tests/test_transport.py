"""Unix sockets, TLS and tokens."""

import socket
import ssl
import tempfile

import pytest

import tensorbop
from samples import assert_same
from tensorbop import Code, UnavailableError


@pytest.fixture
def serve_tls(serve, weights_file, certificate):
    flags = ("--tls-cert", certificate[0], "--tls-key", certificate[1])
    return lambda *more: serve(weights_file, *flags, *more, listen="tls://127.0.0.1:0").url


@pytest.fixture
def trusting(certificate):
    return ssl.create_default_context(cafile=certificate[0])


def exercise(client, weights):
    for _ in range(2):
        assert client.list().tensors.keys() == weights.keys()
        assert_same(client.pull(checksums=True, timeout=60)["a.weight"], weights["a.weight"])
        assert_same(client.gather("a.weight", rows=[7]).array, weights["a.weight"][7:8])


def test_unix_socket(serve, dial, weights_file, weights):
    # The path of a socket must be short, which pytest's are not.
    with tempfile.TemporaryDirectory() as folder:
        url = f"unix://{folder}/socket"
        with pytest.raises(UnavailableError, match=url):
            dial(url).list()
        exercise(dial(serve(weights_file, listen=url).url), weights)


def test_tls(serve_tls, dial, trusting, weights):
    url = serve_tls()
    exercise(dial(url, tls=trusting), weights)
    with pytest.raises(UnavailableError, match="certificate verify failed"):
        dial(url).pull()
    with pytest.raises(UnavailableError, match="mismatch"):
        dial(url.replace("127.0.0.1", "localhost"), tls=trusting).list()
    with pytest.raises(tensorbop.Error, match="TLS"):
        dial(url.replace("tls:", "tcp:")).list(timeout=20)


def test_pushing_and_following_over_tls(serve, dial, certificate, trusting, weights, tmp_path):
    flags = ("--tls-cert", certificate[0], "--tls-key", certificate[1], "--push-dir", tmp_path)
    client = dial(serve(*flags, listen="tls://127.0.0.1:0").url, tls=trusting)
    follower = tensorbop.Follower(client)
    for sign in (1, -1):
        assert client.push({"w": sign * weights["a.weight"]}, "model.tbop", replace=True)
        assert_same(dict(follower.update(60).arrays())["w"], sign * weights["a.weight"])
        assert follower.update(0.3) is None


def test_tls_to_a_plain_server(dial, weights_url, trusting):
    with pytest.raises(UnavailableError):
        dial(weights_url.replace("tcp:", "tls:"), tls=trusting).list(timeout=20)


def test_tls_to_an_https_port(serve, dial, weights_file, certificate, trusting):
    flags = ("--tls-cert", certificate[0], "--tls-key", certificate[1])
    url = serve(weights_file, *flags, listen="https://127.0.0.1:0").url
    with pytest.raises(UnavailableError, match="speaks HTTP"):
        dial(url.replace("https:", "tls:"), tls=trusting).list(timeout=10)


def test_mutual_tls(serve_tls, dial, trusting, certificate, weights):
    url = serve_tls("--tls-client-ca", certificate[0])
    with pytest.raises(UnavailableError):
        dial(url, tls=trusting).list()
    trusting.load_cert_chain(*certificate)
    exercise(dial(url, tls=trusting), weights)


def test_tokens(serve, dial, weights_file, weights, tmp_path):
    (tmp_path / "tokens").write_text("sesame\n")
    url = serve(weights_file, "--token-file", tmp_path / "tokens").url
    exercise(dial(url, token="sesame"), weights)
    for token in (None, "sesam"):
        client = dial(url, token=token)
        for call in (client.list, client.pull):
            with pytest.raises(tensorbop.Error) as caught:
                call()
            assert caught.value.code == Code.UNAUTHENTICATED


def test_a_request_over_the_servers_limit(serve, dial, weights_file):
    client = dial(serve(weights_file, "--max-message-size", "64KiB").url)
    with pytest.raises(tensorbop.Error) as caught:
        client.gather("a.bias", keys=["x" * (16 << 20)])
    assert caught.value.code == Code.RESOURCE_EXHAUSTED


def test_nobody_listening(dial):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(UnavailableError, match="refused"):
            dial(f"tcp://127.0.0.1:{reserved.getsockname()[1]}").pull()


def test_an_http_port(serve, dial, weights_file):
    url = serve(weights_file, listen="http://127.0.0.1:0").url
    with pytest.raises(tensorbop.Error, match=r"TensorStore server|silent"):
        dial(url.replace("http:", "tcp:"), stall_timeout=0.3).list()


@pytest.mark.parametrize(
    "url", ["127.0.0.1:1", "http://127.0.0.1:1", "tcp://127.0.0.1", "tcp://:1", "unix://"]
)
def test_bad_urls(url):
    with pytest.raises(ValueError, match="port"):
        tensorbop.Client(url)


def test_tls_settings_are_never_ignored(trusting, weights_url):
    with pytest.raises(ValueError, match="tls://"):
        tensorbop.Client(weights_url, tls=trusting)
