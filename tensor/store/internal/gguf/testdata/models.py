"""Writes a tensor of every type with Python's gguf package, in both byte orders."""
import hashlib
import json

import gguf
import numpy as np

Type = gguf.GGMLQuantizationType
PLAIN = {"F16": "f2", "BF16": "u2", "F32": "f4", "F64": "f8", "I8": "i1", "I16": "i2", "I32": "i4", "I64": "i8"}

expected = {}
for endian in gguf.GGUFEndian:
    path = endian.name.lower() + ".gguf"
    writer = gguf.GGUFWriter(path, "llama", endianess=endian)
    writer.add_custom_alignment(128)
    writer.add_token_list(["a", 'q"\\\n', "語"])
    writer.add_token_scores([0.1, -2.0])
    writer.add_int64("negative", -5)
    writer.add_bool("flag", True)
    random = np.random.default_rng(1)
    expected[path] = []
    for kind in Type:
        if kind == Type.Q8_1:  # the package's block has 40 bytes, and ggml's 36
            continue
        elements, size = gguf.GGML_QUANT_SIZES[kind]
        raw = random.integers(0, 256, (3, 5, 2 * size), "u1")
        writer.add_tensor(kind.name, raw.view(PLAIN.get(kind.name, "u1")), raw_dtype=kind)
        expected[path].append({
            "name": kind.name, "dtype": kind.name, "shape": [3, 5, 2 * elements], "bytes": raw.nbytes,
            "sha256": hashlib.sha256(raw.tobytes()).hexdigest(),
        })
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()

writer = gguf.GGUFWriter("q8_1.gguf", "llama")
if gguf.GGML_QUANT_SIZES[Type.Q8_1] == (32, 40):
    writer.add_tensor("q", np.ones((3, 80), "u1"), raw_dtype=Type.Q8_1)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    expected["q8_1.gguf"] = "blocks that are not ggml's"

with open("expected.json", "w") as f:
    json.dump(expected, f)
