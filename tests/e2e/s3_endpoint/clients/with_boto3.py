"""boto3, with the bucket in the path and then in the host."""

import io
import random
import socket
import ssl
import urllib.request

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError

# Not every resolver knows that names under localhost are this machine.
resolve = socket.getaddrinfo
socket.getaddrinfo = lambda _name, *rest, **named: resolve("127.0.0.1", *rest, **named)
trusting = ssl.create_default_context(cafile="cert.pem")

for style in "path", "virtual":
    config = Config(
        signature_version="s3v4", s3={"addressing_style": style}, retries={"total_max_attempts": 1}
    )
    s3 = boto3.client("s3", verify="cert.pem", config=config)
    where = {"Bucket": "cache", "Key": f"{style}/a b+c/é"}
    small, large = random.randbytes(1000), random.randbytes(6 << 20)

    # boto3 checks each whole object that it reads against the checksum that comes with it.
    for data in small, large[: 2 << 20]:
        stored = s3.put_object(**where, Body=data, Metadata={"colour": "red"})
        for _ in range(2):
            got = s3.get_object(**where)
            assert got["Body"].read() == data
            assert (got["ETag"], got["Metadata"]) == (stored["ETag"], {"colour": "red"})
            assert got["ChecksumCRC32"] == stored["ChecksumCRC32"]
        assert s3.get_object(**where, Range="bytes=-9")["Body"].read() == data[-9:]

    s3.upload_fileobj(io.BytesIO(large), **where, Config=TransferConfig(5 << 20, 2, 5 << 20))
    assert s3.get_object(**where)["Body"].read() == large

    put = urllib.request.Request(s3.generate_presigned_url("put_object", where), small, method="PUT")
    put.add_header("Content-Type", "image/png")
    urllib.request.urlopen(put, context=trusting).close()
    url = s3.generate_presigned_url("get_object", {**where, "ResponseContentType": "text/csv"})
    with urllib.request.urlopen(url, context=trusting) as reply:
        assert (reply.read(), reply.headers["Content-Type"]) == (small, "text/csv")

    s3.copy_object(Bucket="cache", Key=f"{style}/copy", CopySource=where)
    listed = s3.list_objects_v2(Bucket="cache", Prefix=style)["Contents"]
    assert [entry["Key"] for entry in listed] == [where["Key"], f"{style}/copy"]
    s3.delete_objects(Bucket="cache", Delete={"Objects": [{"Key": it["Key"]} for it in listed]})
    try:
        s3.get_object(**where)
        raise AssertionError("a deleted object was read")
    except ClientError as error:
        assert error.response["Error"]["Code"] == "NoSuchKey"
