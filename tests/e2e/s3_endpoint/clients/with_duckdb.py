"""DuckDB writes partitioned Parquet, queries it, replaces it and queries it again."""

import os
from pathlib import Path

import duckdb
import duckdb_extension_httpfs

HTTPFS = next(Path(duckdb_extension_httpfs.__file__).parent.rglob("httpfs.duckdb_extension"))


def connect():
    """A new database, so that DuckDB's own cache is empty."""
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute(f"LOAD '{HTTPFS}'")
    address = os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")
    database.execute(f"""CREATE SECRET (
        TYPE s3, ENDPOINT '{address}', USE_SSL false, URL_STYLE 'path',
        KEY_ID '{os.environ["AWS_ACCESS_KEY_ID"]}', SECRET '{os.environ["AWS_SECRET_ACCESS_KEY"]}')""")
    return database


for factor in 1, 2:
    connect().execute(f"""COPY (SELECT range % 2 AS part, range * {factor} AS n FROM range(100000))
        TO 's3://cache/duckdb' (FORMAT parquet, PARTITION_BY (part), OVERWRITE_OR_IGNORE)""")
    for _ in range(2):
        total = connect().execute("SELECT sum(n) FROM 's3://cache/duckdb/*/*.parquet'").fetchone()
        assert total == (factor * sum(range(100000)),)
