# These use rules.yml. A cache is meant to be full, so fill raises no alert.

groups:
  - name: terrace.alerts
    rules:
      - alert: TerraceDown
        expr: up{job="terrace"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check the service, and Prometheus's token."

      - alert: TerraceTierDown
        expr: terrace_tier_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Tier {{ $labels.tier }} of {{ $labels.instance }} is down. The log has the cause."

      - alert: TerraceNodeUnreachable
        expr: terrace_cluster_node_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use node {{ $labels.node }}. Check that node, and its list of nodes."

      - alert: TerraceRequestsFailing
        expr: |
          sum without (method, status) (rate(terrace_http_requests_total{status=~"5.."}[5m]))
            / sum without (method, status) (rate(terrace_http_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of requests. A 507 means that a store is full."

      - alert: TerraceTierFailing
        expr: instance_tier:terrace_tier_errors:ratio_rate5m > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Tier {{ $labels.tier }} of {{ $labels.instance }} fails {{ $value | humanizePercentage }} of reads. Check its store and its timeout."

      - alert: TerraceDamagedObjects
        expr: increase(terrace_tier_corrupt_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Tier {{ $labels.tier }} of {{ $labels.instance }} holds damaged objects. Check its storage."

      - alert: TerraceWritesDropped
        expr: sum without (result) (rate(terrace_write_behind_total{result=~"failed|dropped"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Tier {{ $labels.tier }} of {{ $labels.instance }} is missing writes. It is slow or failing."

      - alert: TerraceHitRatioFell
        expr: |
          instance:terrace_hits:ratio_rate5m < avg_over_time(instance:terrace_hits:ratio_rate5m[1d]) / 2
            and instance:terrace_reads:rate5m > 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} hits under half as often as usual. Look for a lost tier, or new traffic."

      - alert: TerraceConfigRefused
        expr: terrace_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its config, and would not restart. Run terrace check."

      - alert: TerracePurgeStuck
        expr: terrace_purges_pending > 0 and increase(terrace_purged_copies_total[1h]) == 0 and increase(terrace_purges_total[1h]) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot finish a purge, so its space is not freed. Bring back the tier or node that is down."

      - alert: TerracePurgesNearLimit
        expr: terrace_purges_pending > 800
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will refuse purges once 1000 are pending. Purge wider prefixes, or bring back the tier or node that is down."
