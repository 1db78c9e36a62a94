"""Writes the samples in this folder: the same 40 rows in each layout. Needs pyarrow."""

from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

HERE = Path(__file__).parent
ROWS = range(40)

table = pa.table(
    {
        "id": pa.array([7 * (i - 20) for i in ROWS], pa.int64()),
        "name": [f"customer-number-{i}" for i in ROWS],
        "score": [None if i % 5 == 0 else i / 4 for i in ROWS],
        "small": pa.array([-i for i in ROWS], pa.int8()),
        "flag": [None if i == 9 else i % 3 == 0 for i in ROWS],
        "embedding": pa.array([None if i % 7 == 0 else [i, i + 0.5, -1] for i in ROWS], pa.list_(pa.float32())),
        "grid": pa.array([[[i, 1, 2], [3, 4, 5]] for i in ROWS], pa.list_(pa.list_(pa.int32()))),
        "price": pa.array([Decimal(i - 9) / 100 for i in ROWS], pa.decimal128(20, 2)),
        "last": pa.array(
            [None if i == 3 else {"seen": 1000 * i} for i in ROWS], pa.struct({"seen": pa.timestamp("ms")})
        ),
    }
)
paged = {"row_group_size": 25, "data_page_size": 64, "write_batch_size": 10, "write_statistics": False}
plain = {"use_dictionary": False, "write_statistics": False, "store_schema": False}
encodings = {
    "id": "DELTA_BINARY_PACKED",
    "name": "DELTA_BYTE_ARRAY",
    "score": "BYTE_STREAM_SPLIT",
    "small": "DELTA_BINARY_PACKED",
    "embedding.list.element": "BYTE_STREAM_SPLIT",
    "price": "DELTA_BYTE_ARRAY",
}
pq.write_table(table, HERE / "snappy.parquet")
pq.write_table(table, HERE / "paged.parquet", compression="none", store_schema=False, **paged)
pq.write_table(
    table, HERE / "delta.parquet", compression="none", data_page_version="2.0", column_encoding=encodings, **plain
)
pq.write_table(
    table,
    HERE / "checksums.parquet",
    compression={"id": "zstd", "name": "gzip", "score": "brotli", "embedding.list.element": "lz4"},
    column_encoding={"name": "DELTA_LENGTH_BYTE_ARRAY"},
    write_page_checksum=True,
    **plain,
)


def write_arrow(name, start, table, **options):
    with start(HERE / name, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=25)


write_arrow("plain.arrow", pa.ipc.new_file, table)
views = table.set_column(1, "name", table["name"].cast(pa.string_view()))
write_arrow("lz4.feather", pa.ipc.new_file, views, compression="lz4")
dictionaries = table.set_column(1, "name", table["name"].dictionary_encode())
dictionaries = dictionaries.set_column(2, "score", table["score"].dictionary_encode())
write_arrow("zstd.arrows", pa.ipc.new_stream, dictionaries, compression="zstd")
