"""polars writes Parquet, scans it, replaces it and scans it again."""

import polars

for factor in 1, 2:
    frame = polars.DataFrame({"n": range(0, 100000 * factor, factor)})
    frame.write_parquet("s3://cache/polars/data.parquet")
    for _ in range(2):
        assert polars.scan_parquet("s3://cache/polars/*.parquet").collect().equals(frame)
