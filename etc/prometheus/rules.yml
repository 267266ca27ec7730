# Ratios over five minutes, for each server. While nothing is read they are absent, not NaN.

groups:
  - name: terrace.rules
    rules:
      - record: instance_tier:terrace_tier_reads:rate5m
        expr: sum without (result) (rate(terrace_tier_reads_total[5m]))

      - record: instance:terrace_reads:rate5m
        expr: sum without (result) (rate(terrace_reads_total[5m]))

      # Of the reads that reached a tier, those that it served.
      - record: instance_tier:terrace_tier_hits:ratio_rate5m
        expr: |
          sum without (result) (rate(terrace_tier_reads_total{result="hit"}[5m]))
            / (instance_tier:terrace_tier_reads:rate5m > 0)

      # Of all reads, those that a tier served.
      - record: instance_tier:terrace_tier_served:ratio_rate5m
        expr: |
          sum without (result) (rate(terrace_tier_reads_total{result="hit"}[5m]))
            / ignoring (tier) group_left () (instance:terrace_reads:rate5m > 0)

      - record: instance_tier:terrace_tier_errors:ratio_rate5m
        expr: |
          sum without (result) (rate(terrace_tier_reads_total{result=~"error|timeout"}[5m]))
            / (instance_tier:terrace_tier_reads:rate5m > 0)

      - record: instance:terrace_hits:ratio_rate5m
        expr: |
          sum without (result) (rate(terrace_reads_total{result="hit"}[5m]))
            / (instance:terrace_reads:rate5m > 0)
