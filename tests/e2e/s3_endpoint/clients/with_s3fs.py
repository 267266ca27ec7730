"""s3fs writes, seeks, appends, moves and removes."""

import random

import s3fs

s3 = s3fs.S3FileSystem()
data = random.randbytes(6 << 20)

with s3.open("cache/s3fs/a b", "wb", block_size=5 << 20) as file:
    file.write(data)
for _ in range(2):
    with s3.open("cache/s3fs/a b", block_size=1 << 16) as file:
        file.seek(3_000_000)
        assert file.read(100) == data[3_000_000:3_000_100]
with s3.open("cache/s3fs/a b", "ab") as file:
    file.write(b"more")
assert s3.cat("cache/s3fs/a b") == data + b"more"
s3.mv("cache/s3fs/a b", "cache/s3fs/moved")
assert s3.ls("cache/s3fs") == ["cache/s3fs/moved"]
assert not s3.exists("cache/s3fs/a b")
s3.rm("cache/s3fs", recursive=True)
