"""What `build --python_out` makes of the reference's schemas and records, and of awkward names."""

import importlib
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tensorbop
from conftest import ROOT, SCHEMAS
from tensorbop import wire
from tensorbop.wire import empty_bop

CONFORMANCE = ROOT.parent / "shared/conformance"
RECORD_TYPES = {
    "ChunkedText": "ChunkedText",
    "Document": "Document",
    "EmbeddingBatch": "EmbeddingBatch",
    "EmbeddingF32": "EmbeddingF32",
    "Embedding": "EmbeddingBF16",
    "Event": "Event",
    "InferenceResponse": "InferenceResponse",
    "Json": "JsonValue",
    "LLMChunk": "LLMStreamChunk",
    "Order": "Order",
    "Person": "Person",
    "TensorShard": "TensorShard",
    "Tree": "TreeNode",
}


@pytest.fixture(scope="module")
def conformance():
    if not CONFORMANCE.is_dir():
        pytest.skip(f"{CONFORMANCE} is missing")
    return CONFORMANCE


def python(*args, cwd, path=""):
    """Runs Python with the package under test in reach, of mypy too."""
    source = str(Path(tensorbop.__file__).parents[1])
    env = os.environ | {"PYTHONPATH": os.pathsep.join([source, str(path)])}
    run = subprocess.run([sys.executable, *args], cwd=cwd, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def test_the_reference_schemas_lint_type_check_and_import(conformance, command, tmp_path):
    schemas = sorted(conformance.glob("schemas/valid/*.bop"))
    assert len(schemas) == 44
    for schema in [*schemas, *SCHEMAS.glob("*.bop")]:
        subprocess.run([command, "build", f"--python_out={tmp_path}", schema], check=True)
        assert (tmp_path / f"{schema.stem}_bop.py").exists()
    for config in (["--isolated"], ["--config", ROOT / "python/pyproject.toml"]):
        python("-m", "ruff", "check", *config, ".", cwd=tmp_path)
        python("-m", "ruff", "format", "--check", *config, ".", cwd=tmp_path)
    python("-m", "mypy", "--strict", ".", cwd=tmp_path)
    modules = ", ".join(path.stem for path in tmp_path.glob("*.py"))
    python("-W", "error", "-c", f"import {modules}", cwd=tmp_path)


def test_the_reference_records(conformance, generate):
    workloads = generate(ROOT / "internal/testing/workloads/workloads.bop")
    paths = sorted(conformance.glob("records/*.bin"))
    assert len(paths) == 24
    for path in paths:
        cls = getattr(workloads, next(v for k, v in RECORD_TYPES.items() if path.stem.startswith(k)))
        data = path.read_bytes()
        assert cls.decode(data).encode() == data, path.stem
        assert cls.decode(bytearray(data)) == cls.decode(data), path.stem
        view = memoryview(data)
        for size in range(0, len(data), 1 + len(data) // 5000):
            with pytest.raises(wire.DecodeError) as caught:
                cls.decode(view[:size])
            assert caught.value.kind == "truncated", (path.stem, size)


def test_renames(generate):
    names = generate(SCHEMAS / "names.bop")
    assert names.int_.__match_args__[:9] == (
        *("class__", "class_", "None_", "self", "encode_", "decode_", "BEBOP_NAME_"),
        *("x_read", "x__mangled"),
    )
    value = names.int_(1, 2, "n", True, b"e", [1], "B", 3, 4, 5, "s", ["l"], {"d": True}, 6, False, 7, 8)
    assert names.int_.decode(value.encode()) == value
    assert (value.int, value.userID, value.BEBOP_NAME) == (5, 7, "class.def.int")
    nested = names.v1_([names.b_(names.at_(1))])
    assert names.v1_.decode(nested.encode()) == nested
    assert (names.OuterInner.BEBOP_NAME, names.OuterInner_.BEBOP_NAME) == (
        "class.def.OuterInner",
        "class.def.Outer.Inner",
    )
    assert [m.name for m in names.Color] == ["name_", "value_", "mro_", "real_", "x_x_", "None_"]
    rows = names.Rows([names.Row([1, 2])], 3, names.Row([]))
    assert names.Rows.decode(rows.encode()).rows_matrix_().tolist() == [[1, 2]]
    assert names.Shape(names.ShapeFirst_(names.value())).encode() == b"\1\0\0\0\2"
    assert names.Shape(names.ShapeAgain(names.value())).encode() == b"\1\0\0\0\3"
    assert list(names.StoreServer._methods) == ["value", "get_http_status", "get_http_status_", "import_"]
    assert names.StoreMethods.get_http_status.response is empty_bop.Empty
    assert names.StoreMethods.value.request is names.value
    assert hasattr(names.StoreClient_, "import_")


def test_constants_and_docs(generate):
    names = generate(SCHEMAS / "names.bop")
    assert (names.lambda_, names.str_, names.WIDE) == (1, '"\\ \U0001f600\n_np.', 2**128 - 1)
    assert names.TENTH == 0.10000000149011612
    assert math.inf == -names.LOWEST
    assert math.copysign(1, names.NEGATIVE_ZERO) == -1
    assert names.int_.__doc__ == 'Quotes """, a backslash \\N{, a tab:\t, and a last "'
    assert "Deprecated: Use" in names.ShapeAgain.__doc__


def test_types_that_nest_deeper_than_pythons_blocks(generate):
    names = generate(SCHEMAS / "names.bop")
    numbers, texts = [7], ["a"]
    for _ in range(23):
        numbers = [numbers]
    for _ in range(9):
        texts = [texts]
    value = names.Deep(numbers, {1: texts})
    assert names.Deep.decode(value.encode()) == value


@pytest.mark.parametrize(
    ("option", "prefix", "folder"),
    [("", "", "out"), ("", "out.", ""), ("package=out", "out.", ""), ("package=.", "out.", "")],
)
def test_imports(option, prefix, folder, command, tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "types.bop").write_text(f"package {name}\nstruct T {{ {name}: byte; }}\n")
    schema = 'import "a/types.bop"\nimport "b/types.bop"\nstruct Both { a: a.T; b: b.T; }\n'
    (tmp_path / "2d-app.bop").write_text(schema)
    flags = [f"--python_opt={option}"] if option else []
    subprocess.run([command, "build", "--python_out=out", *flags, "2d-app.bop"], cwd=tmp_path, check=True)
    program = (
        f"from {prefix}x2d_app_bop import Both; from {prefix}b_types_bop import T;"
        "assert Both.decode(bytes([1, 2])).b == T(b=2)"
    )
    python("-c", program, cwd=tmp_path, path=tmp_path / folder)


@pytest.mark.parametrize("name", ["any", "empty", "json", "rpc", "descriptor", "plugin"])
def test_the_built_in_schemas_are_in_the_package(name):
    module = importlib.import_module(f"tensorbop.wire.{name}_bop")
    records = [v for v in vars(module).values() if isinstance(v, type) and issubclass(v, wire.Record)]
    assert {record.BEBOP_NAME.partition(".")[0] for record in records} == {"bebop"}


def test_the_references_plugin_requests(conformance):
    from tensorbop.wire.plugin_bop import CodeGeneratorRequest

    request = CodeGeneratorRequest.decode((conformance / "plugin-requests/jazz.bin").read_bytes())
    assert request.files_to_generate[0].endswith("jazz.bop")
    assert CodeGeneratorRequest.decode(request.encode()) == request


def test_the_manuals_example(command, tmp_path):
    page = (ROOT / "docs/generated-python.md").read_text(encoding="utf-8")
    schema, program = (page.split(f"```{kind}\n")[1].split("```")[0] for kind in ("bebop", "python"))
    (tmp_path / "points.bop").write_text(schema)
    (tmp_path / "main.py").write_text(program)
    subprocess.run([command, "build", "--python_out=.", "points.bop"], cwd=tmp_path, check=True)
    assert python("main.py", cwd=tmp_path) == "small (1, 2)\n"
