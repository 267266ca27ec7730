"""The real clients' part in the benchmark. Usage: clients.py JOB ADDRESS ID SECRET"""

import sys
import time
from pathlib import Path

import boto3
import duckdb
import duckdb_extension_httpfs

job, address, key_id, secret = sys.argv[1:]
QUERY = "SELECT sum(amount) FROM '{}sales/*/*.parquet' WHERE quantity < 50"
# The client has one core here. This is what it would choose on a small server.
database = duckdb.connect(config={"threads": 4, "autoinstall_known_extensions": False})

if job == "make":
    database.execute("SET threads = 1")
    database.execute("""COPY (
        SELECT range // 400000 AS month, (hash(range) % 100)::INT AS quantity,
            (hash(range, 1) % 10000)::INT AS amount, md5(range::TEXT) AS note FROM range(4800000)
        ) TO 'sales' (FORMAT parquet, PARTITION_BY (month))""")
    print(*database.execute(QUERY.format("")).fetchone())
elif job == "query":
    httpfs = next(Path(duckdb_extension_httpfs.__file__).parent.rglob("httpfs.duckdb_extension"))
    database.execute(f"LOAD '{httpfs}'")
    database.execute(f"""CREATE SECRET (TYPE s3, ENDPOINT '{address}', USE_SSL false,
        URL_STYLE 'path', KEY_ID '{key_id}', SECRET '{secret}')""")
    started = time.perf_counter()
    (answer,) = database.execute(QUERY.format("s3://lake/")).fetchone()
    print(time.perf_counter() - started, answer)
else:
    s3 = boto3.client("s3", "us-east-1", endpoint_url=f"http://{address}",
                      aws_access_key_id=key_id, aws_secret_access_key=secret)
    with open("upload", "wb+") as file:
        file.truncate(1 << 30)
        if job == "single":
            s3.put_object(Bucket="lake", Key="upload", Body=file)
        else:
            s3.upload_file("upload", "lake", "upload")
