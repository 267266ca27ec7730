"""Writes a Parquet table, or sums one of its columns over HTTP with DuckDB or pyarrow.

Usage: parquet.py write PATH ROW_GROUPS ROWS_IN_EACH | duckdb URL | pyarrow URL

Each prints the column's sum. `write` then prints the bytes that a reader needs for it.
"""

import random
import sys
from pathlib import Path

COLUMNS = 30
COLUMN = "c7"


def write(path: str, groups: str, rows: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, count, total = random.Random(1), int(rows), 0
    schema = pa.schema([(f"c{n}", pa.int64()) for n in range(COLUMNS)])
    with pq.ParquetWriter(path, schema, compression="none", use_dictionary=False) as writer:
        for _ in range(int(groups)):
            buffers = [pa.py_buffer(rng.randbytes(8 * count)) for _ in range(COLUMNS)]
            arrays = [pa.Array.from_buffers(pa.int64(), count, [None, data]) for data in buffers]
            table = pa.table(arrays, schema=schema)
            total += sum(table[COLUMN].to_pylist())
            writer.write_table(table)
    footer = pq.read_metadata(path)
    index = schema.get_field_index(COLUMN)
    chunks = [footer.row_group(n).column(index) for n in range(footer.num_row_groups)]
    print(total, sum(chunk.total_compressed_size for chunk in chunks) + footer.serialized_size)


def with_duckdb(url: str) -> None:
    import duckdb
    import duckdb_extension_httpfs

    folder = Path(duckdb_extension_httpfs.__path__[0])
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.load_extension(str(next(folder.glob("extensions/v*/httpfs.duckdb_extension"))))
    database.execute("SET enable_progress_bar = false; SET http_proxy = ''")
    print(database.execute(f"SELECT sum({COLUMN}) FROM read_parquet(?)", [url]).fetchall()[0][0])


def with_pyarrow(url: str) -> None:
    import fsspec
    import pyarrow.parquet as pq

    with fsspec.open(url, cache_type="none") as file:
        print(sum(pq.read_table(file, columns=[COLUMN])[COLUMN].to_pylist()))


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write(*sys.argv[2:5])
    else:
        {"duckdb": with_duckdb, "pyarrow": with_pyarrow}[sys.argv[1]](sys.argv[2])
