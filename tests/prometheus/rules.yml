# promtool test rules tests/prometheus/rules.yml

rule_files:
  - ../../etc/prometheus/rules.yml
  - ../../etc/prometheus/alerts.yml

tests:
  - name: a tier's hit ratio counts only the reads that reached it
    interval: 1m
    input_series:
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="ram", result="hit"}'
        values: 0+120x10
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="ram", result="miss"}'
        values: 0+120x10
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="disk", result="hit"}'
        values: 0+60x10
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="disk", result="miss"}'
        values: 0+60x10
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="idle", result="hit"}'
        values: 0x10
      - series: 'terrace_reads_total{instance="a", job="terrace", result="hit"}'
        values: 0+180x10
      - series: 'terrace_reads_total{instance="a", job="terrace", result="miss"}'
        values: 0+60x10
    promql_expr_test:
      - expr: round(instance_tier:terrace_tier_hits:ratio_rate5m, 1 / 1024)
        eval_time: 10m
        exp_samples:
          - { labels: '{instance="a", job="terrace", tier="ram"}', value: 0.5 }
          - { labels: '{instance="a", job="terrace", tier="disk"}', value: 0.5 }
      - expr: round(instance_tier:terrace_tier_served:ratio_rate5m, 1 / 1024)
        eval_time: 10m
        exp_samples:
          - { labels: '{instance="a", job="terrace", tier="ram"}', value: 0.5 }
          - { labels: '{instance="a", job="terrace", tier="disk"}', value: 0.25 }
          - { labels: '{instance="a", job="terrace", tier="idle"}', value: 0 }
      - expr: round(instance:terrace_hits:ratio_rate5m, 1 / 1024)
        eval_time: 10m
        exp_samples:
          - { labels: '{instance="a", job="terrace"}', value: 0.75 }

  - name: a state raises an alert only if it lasts
    interval: 1m
    input_series:
      - series: 'up{instance="a", job="terrace"}'
        values: 1 0 1 0x10
      - series: 'terrace_tier_up{instance="a", job="terrace", tier="disk"}'
        values: 1 0 1 0x10
      - series: 'terrace_cluster_node_up{instance="a", job="terrace", node="b"}'
        values: 1 0 1 0x10
      - series: 'terrace_config_last_reload_successful{instance="a", job="terrace"}'
        values: 1 0 1 0x10
    alert_rule_test:
      - { eval_time: 4m, alertname: TerraceDown }
      - { eval_time: 4m, alertname: TerraceTierDown }
      - { eval_time: 4m, alertname: TerraceConfigRefused }
      - { eval_time: 4m, alertname: TerraceNodeUnreachable }
      - eval_time: 9m
        alertname: TerraceNodeUnreachable
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, node: b, severity: critical }
            exp_annotations:
              summary: "a cannot use node b. Check that node, and its list of nodes."
      - eval_time: 9m
        alertname: TerraceDown
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, severity: critical }
            exp_annotations:
              summary: "a cannot be scraped. Check the service, and Prometheus's token."
      - eval_time: 9m
        alertname: TerraceTierDown
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, tier: disk, severity: critical }
            exp_annotations:
              summary: "Tier disk of a is down. The log has the cause."
      - eval_time: 9m
        alertname: TerraceConfigRefused
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, severity: warning }
            exp_annotations:
              summary: "a refused its config, and would not restart. Run terrace check."

  - name: failures that begin after ten minutes
    interval: 1m
    input_series:
      - series: 'terrace_http_requests_total{instance="a", job="terrace", method="GET", status="404"}'
        values: 0+90x30
      - series: 'terrace_http_requests_total{instance="a", job="terrace", method="PUT", status="507"}'
        values: 0x10 10+10x19
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="disk", result="hit"}'
        values: 0+80x30
      - series: 'terrace_tier_reads_total{instance="a", job="terrace", tier="disk", result="timeout"}'
        values: 0x10 20+20x19
      - series: 'terrace_tier_corrupt_total{instance="a", job="terrace", tier="disk"}'
        values: 3x10 4x19
      - series: 'terrace_write_behind_total{instance="a", job="terrace", tier="disk", result="superseded"}'
        values: 0+5x30
      - series: 'terrace_write_behind_total{instance="a", job="terrace", tier="disk", result="dropped"}'
        values: 0x10 1+1x19
    alert_rule_test:
      - { eval_time: 10m, alertname: TerraceRequestsFailing }
      - { eval_time: 10m, alertname: TerraceTierFailing }
      - { eval_time: 10m, alertname: TerraceDamagedObjects }
      - { eval_time: 10m, alertname: TerraceWritesDropped }
      - eval_time: 30m
        alertname: TerraceRequestsFailing
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, severity: critical }
            exp_annotations:
              summary: "a fails 10% of requests. A 507 means that a store is full."
      - eval_time: 30m
        alertname: TerraceTierFailing
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, tier: disk, severity: warning }
            exp_annotations:
              summary: "Tier disk of a fails 20% of reads. Check its store and its timeout."
      - eval_time: 30m
        alertname: TerraceDamagedObjects
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, tier: disk, severity: warning }
            exp_annotations:
              summary: "Tier disk of a holds damaged objects. Check its storage."
      - eval_time: 30m
        alertname: TerraceWritesDropped
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, tier: disk, severity: warning }
            exp_annotations:
              summary: "Tier disk of a is missing writes. It is slow or failing."

  - name: the hit ratio falls from 90% to 10% after three hours
    interval: 1m
    input_series:
      - series: 'terrace_reads_total{instance="a", job="terrace", result="hit"}'
        values: 0+90x180 16210+10x60
      - series: 'terrace_reads_total{instance="a", job="terrace", result="miss"}'
        values: 0+10x180 1890+90x60
    alert_rule_test:
      - { eval_time: 200m, alertname: TerraceHitRatioFell }
      - eval_time: 220m
        alertname: TerraceHitRatioFell
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, severity: warning }
            exp_annotations:
              summary: "a hits under half as often as usual. Look for a lost tier, or new traffic."

  - name: purges pile up behind a store that is down
    interval: 1m
    input_series:
      - series: 'terrace_purges_pending{instance="a", job="terrace"}'
        values: 0+90x10 900x90
      - series: 'terrace_purges_total{instance="a", job="terrace"}'
        values: 0+90x10 900x90
      - series: 'terrace_purged_copies_total{instance="a", job="terrace"}'
        values: 0x100
    alert_rule_test:
      - { eval_time: 8m, alertname: TerracePurgesNearLimit }
      - { eval_time: 30m, alertname: TerracePurgeStuck }
      - eval_time: 30m
        alertname: TerracePurgesNearLimit
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, severity: warning }
            exp_annotations:
              summary: "a will refuse purges once 1000 are pending. Purge wider prefixes, or bring back the tier or node that is down."
      - eval_time: 90m
        alertname: TerracePurgeStuck
        exp_alerts:
          - exp_labels: { instance: a, job: terrace, severity: warning }
            exp_annotations:
              summary: "a cannot finish a purge, so its space is not freed. Bring back the tier or node that is down."
