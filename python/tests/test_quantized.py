"""Pulling a quantized model as another dtype."""

import ml_dtypes
import numpy as np


def test_scales_keep_their_dtype_and_what_is_spoilt_is_named(convert, serve, dial, caplog):
    scale = np.float32([[0.0002]])
    model = {
        "proj.weight": np.array([[448, 1]], ml_dtypes.float8_e4m3fn),
        "proj.weight_scale_inv": scale,
        "tiny": np.float32([1e-20, 0]),
        "zeros": np.float32([0, 0]),
        "wave": np.complex64([1j]),
        "ids": np.int64([7]),
    }
    pulled = dial(serve(convert(model)).url).pull(dtype=np.float16)
    assert pulled["proj.weight"].dtype == np.float16
    assert pulled["proj.weight_scale_inv"].tobytes() == scale.tobytes()
    assert sorted(caplog.messages) == [
        "converting tensor 'tiny' made it all zeros: its values are too small",
        "tensor 'proj.weight' holds quantized weights, which are still unscaled",
        "tensor 'wave' stays C64: converting that is unsupported",
    ]
