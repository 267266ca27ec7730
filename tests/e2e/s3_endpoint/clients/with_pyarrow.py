"""pyarrow writes Parquet, reads it, replaces it, reads it again and deletes it."""

import os

import pyarrow
from pyarrow import fs, parquet

s3 = fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"])
PATH = "cache/pyarrow/year=2000/data.parquet"

for factor in 1, 2:
    table = pyarrow.table({"n": range(0, 300000 * factor, factor)})
    parquet.write_table(table, PATH, filesystem=s3)
    for _ in range(2):
        assert parquet.read_table("cache/pyarrow", columns=["n"], filesystem=s3).equals(table)
s3.delete_dir("cache/pyarrow")
assert s3.get_file_info(PATH).type == fs.FileType.NotFound
