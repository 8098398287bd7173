# docs/runbook.md has a remedy for each alert. rules_test.yml tests them:
#   promtool test rules rules_test.yml
groups:
  - name: tarn-records
    rules:
      - record: instance:tarn_accesses:rate5m
        expr: rate(tarn_local_hits_total[5m]) + rate(tarn_remote_hits_total[5m]) + rate(tarn_misses_total[5m])
      - record: instance:tarn_misses:rate5m
        expr: rate(tarn_misses_total[5m])
      - record: instance:tarn_commits:rate5m
        expr: rate(tarn_commits_total[5m])
      - record: instance:tarn_aborts:rate5m
        expr: rate(tarn_aborts_total[5m])
      - record: instance:tarn_log_flush_seconds:mean5m
        expr: sum without (cause) (rate(tarn_wait_seconds_total{cause="log_flush"}[5m]) / rate(tarn_waits_total{cause="log_flush"}[5m]))
      - record: policy:tarn_local_hits:ratio_rate5m
        expr: sum without (instance) (rate(tarn_local_hits_total[5m])) / sum without (instance) (instance:tarn_accesses:rate5m)
      - record: policy:tarn_remote_hits:ratio_rate5m
        expr: sum without (instance) (rate(tarn_remote_hits_total[5m])) / sum without (instance) (instance:tarn_accesses:rate5m)
      - record: job:tarn_volume_used:ratio
        expr: max by (job) (tarn_volume_used_pages / tarn_volume_pages)

  - name: tarn-alerts
    rules:
      - alert: TarnNodeDown
        expr: up{job="tarn"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer Prometheus."}
      - alert: TarnNodeNotServing
        expr: tarn_serving == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is up but runs no transactions."}
      - alert: TarnClusterDown
        expr: max by (job) (up{job="tarn"}) unless on (job) tarn_serving == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No node runs transactions."}
      - alert: TarnVoterDown
        expr: max by (job) (tarn_voters{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A voter is down, so the quorum bears one failure fewer."}
      - alert: TarnNodeFlapping
        expr: increase(tarn_rejoins_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps losing its place in the cluster."}
      - alert: TarnSlotQuarantined
        expr: max by (job) (tarn_slots{state="quarantined"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "An expelled node has not been heard from, and keeps its slot."}
      - alert: TarnSlotsExhausted
        expr: max by (job) (tarn_slots{state="free"} and on (instance) tarn_serving == 1) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No slot is free, so no node can join or restart."}
      - alert: TarnVolumeNearlyFull
        expr: job:tarn_volume_used:ratio > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The volume is more than 90% full."}
      - alert: TarnSuperblockDamaged
        expr: max by (job) (tarn_damaged_superblocks) > 0
        labels: {severity: critical}
        annotations: {summary: "A superblock is damaged: something else may be writing to the device."}
      - alert: TarnCertificateExpiring
        expr: tarn_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} runs out within 30 days."}
      - alert: TarnSlowDisk
        expr: instance:tarn_log_flush_seconds:mean5m > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Commits on {{ $labels.instance }} wait more than 100 ms for the disk."}
      - alert: TarnManyAborts
        expr: instance:tarn_aborts:rate5m > instance:tarn_commits:rate5m / 4 and instance:tarn_aborts:rate5m > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "More than a fifth of the attempts on {{ $labels.instance }} abort."}
      - alert: TarnLowHitRatio
        expr: instance:tarn_misses:rate5m > instance:tarn_accesses:rate5m / 2 and instance:tarn_misses:rate5m > 100
        for: 30m
        labels: {severity: info}
        annotations: {summary: "Most accesses on {{ $labels.instance }} go to the disk."}
