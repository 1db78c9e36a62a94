"""The hand-over to PyTorch. It is no dependency, so outside CI these run only where it is installed."""

import ml_dtypes
import numpy as np
import pytest

import tensorbop
from samples import PLAIN, SAMPLES, assert_same

torch = pytest.importorskip("torch")


def to_torch(array):
    flat = torch.from_numpy(array.reshape(-1).view("uint8"))
    return flat.view(getattr(torch, array.dtype.name)).reshape(array.shape)


def bits(tensor):
    return tensor.detach().reshape(-1).view(torch.uint8).numpy().tobytes()


@pytest.mark.parametrize("form", ["matrix", "0-d", "empty"])
@pytest.mark.parametrize("dtype", PLAIN)
def test_to_and_into_torch(dtype, form, dial, samples_url):
    name, client = f"{dtype}/{form}", dial(samples_url)
    array = client.pull(name)[name]
    tensor = to_torch(array)
    assert tensor.shape == array.shape
    target = torch.empty_like(tensor)
    assert_same(client.pull(into={name: target})[name], SAMPLES[name].array)
    if array.size:
        assert tensor.data_ptr() == array.ctypes.data
        assert bits(target) == bits(tensor) == array.tobytes()


def test_into_a_module(convert, serve, dial):
    weights = {"weight": np.float32([[1, 2, 3], [4, 5, 6]]), "bias": np.float32([0.5, 1])}
    client = dial(serve(convert(weights)).url)
    layer = torch.nn.Linear(3, 2, dtype=torch.bfloat16)
    client.pull(dtype=ml_dtypes.bfloat16, into=layer.state_dict())
    assert layer(torch.ones(3, dtype=torch.bfloat16)).tolist() == [6.5, 16]
    client.gather("weight", rows=[1, 1], dtype="BF16", into=layer.weight)
    assert layer.weight.tolist() == [[4, 5, 6]] * 2
    for wrong in (torch.empty(3, 2).T, torch.empty(3, 2), torch.empty(2, 3, device="meta"), layer.weight):
        with pytest.raises(ValueError, match="buffer for tensor 'weight'"):
            client.pull(into={"weight": wrong})


def test_a_tensor_of_ids_as_keys_or_rows(convert, serve, dial):
    path = convert({"t": np.float32([[1], [2], [3]])}, "--key-kind", "uint64", keys=[70, 80, 90])
    with tensorbop.open(path) as file:
        for source in (file, dial(serve(path).url)):
            assert source.gather("t", keys=torch.tensor([90, 70])).array.tolist() == [[3], [1]]
            assert source.gather("t", rows=torch.tensor([1])).array.tolist() == [[2]]
