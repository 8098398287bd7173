# Each alert is checked just before it is due, and once it is. A sample is a minute.
rule_files: [rules.yml]
group_eval_order: [tarn-records, tarn-alerts]
tests:
  - name: hit ratios weigh the nodes of a policy by their accesses
    interval: 1m
    input_series:
      - {series: 'tarn_local_hits_total{instance="n1", policy="lru"}', values: 0+600x10}
      - {series: 'tarn_remote_hits_total{instance="n1", policy="lru"}', values: 0+300x10}
      - {series: 'tarn_misses_total{instance="n1", policy="lru"}', values: 0+300x10}
      - {series: 'tarn_local_hits_total{instance="n2", policy="lru"}', values: 0+3000x10}
      - {series: 'tarn_remote_hits_total{instance="n2", policy="lru"}', values: 0+600x10}
      - {series: 'tarn_misses_total{instance="n2", policy="lru"}', values: 0+0x10}
    promql_expr_test:
      - expr: round(policy:tarn_local_hits:ratio_rate5m * 10000)
        eval_time: 10m
        exp_samples: [{labels: '{policy="lru"}', value: 7500}]
      - expr: round(policy:tarn_remote_hits:ratio_rate5m * 10000)
        eval_time: 10m
        exp_samples: [{labels: '{policy="lru"}', value: 1875}]

  - interval: 1m
    input_series:
      - {series: 'up{job="tarn", instance="n1"}', values: 1x9 0x50}
      - {series: 'up{job="tarn", instance="n2"}', values: 1x60}
      - {series: 'up{job="other", instance="x"}', values: 0x60}
    alert_rule_test:
      - {alertname: TarnNodeDown, eval_time: 10m}
      - alertname: TarnNodeDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: tarn, instance: n1}
            exp_annotations: {summary: "n1 does not answer Prometheus."}

  - interval: 1m
    input_series:
      - {series: 'tarn_serving{instance="n1"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: TarnNodeNotServing, eval_time: 10m}
      - alertname: TarnNodeNotServing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1}
            exp_annotations: {summary: "n1 is up but runs no transactions."}

  - interval: 1m
    input_series:
      - {series: 'up{job="tarn", instance="n1"}', values: 1x4 0x50}
      - {series: 'up{job="tarn", instance="n2"}', values: 1x60}
      - {series: 'tarn_serving{job="tarn", instance="n2"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: TarnClusterDown, eval_time: 9m}
      - alertname: TarnClusterDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: tarn}
            exp_annotations: {summary: "No node runs transactions."}

  - interval: 1m
    input_series:
      - {series: 'tarn_voters{job="tarn", state="down"}', values: 0x9 1x50}
      - {series: 'tarn_voters{job="tarn", state="live"}', values: 3x9 2x50}
    alert_rule_test:
      - {alertname: TarnVoterDown, eval_time: 14m}
      - alertname: TarnVoterDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: tarn}
            exp_annotations: {summary: "A voter is down, so the quorum bears one failure fewer."}

  - interval: 1m
    input_series:
      - {series: 'tarn_rejoins_total{instance="n1"}', values: 0x19 1x19 2+1x20}
    alert_rule_test:
      - {alertname: TarnNodeFlapping, eval_time: 35m}
      - alertname: TarnNodeFlapping
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1}
            exp_annotations: {summary: "n1 keeps losing its place in the cluster."}

  - interval: 1m
    input_series:
      - {series: 'tarn_slots{job="tarn", state="quarantined"}', values: 0x9 1x50}
    alert_rule_test:
      - {alertname: TarnSlotQuarantined, eval_time: 35m}
      - alertname: TarnSlotQuarantined
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: tarn}
            exp_annotations: {summary: "An expelled node has not been heard from, and keeps its slot."}

  - interval: 1m
    input_series:
      - {series: 'tarn_slots{job="tarn", instance="n1", state="free"}', values: 1x9 0x50}
      - {series: 'tarn_serving{job="tarn", instance="n1"}', values: 1x60}
    alert_rule_test:
      - {alertname: TarnSlotsExhausted, eval_time: 14m}
      - alertname: TarnSlotsExhausted
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: tarn}
            exp_annotations: {summary: "No slot is free, so no node can join or restart."}

  - interval: 1m
    input_series:
      - {series: 'tarn_volume_used_pages{job="tarn"}', values: 80+1x20}
      - {series: 'tarn_volume_pages{job="tarn"}', values: 100x20}
    alert_rule_test:
      - {alertname: TarnVolumeNearlyFull, eval_time: 14m}
      - alertname: TarnVolumeNearlyFull
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: tarn}
            exp_annotations: {summary: "The volume is more than 90% full."}

  - interval: 1m
    input_series:
      - {series: 'tarn_damaged_superblocks{job="tarn"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: TarnSuperblockDamaged, eval_time: 9m}
      - alertname: TarnSuperblockDamaged
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: tarn}
            exp_annotations: {summary: "A superblock is damaged: something else may be writing to the device."}

  - interval: 1m
    input_series:
      - {series: 'tarn_certificate_expiry_timestamp_seconds{instance="n1"}', values: 2592600x20}
    alert_rule_test:
      - {alertname: TarnCertificateExpiring, eval_time: 9m}
      - alertname: TarnCertificateExpiring
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1}
            exp_annotations: {summary: "The certificate of n1 runs out within 30 days."}

  - interval: 1m
    input_series:
      - {series: 'tarn_wait_seconds_total{instance="n1", cause="log_flush"}', values: 0+1x19 20+50x40}
      - {series: 'tarn_waits_total{instance="n1", cause="log_flush"}', values: 0+100x60}
    alert_rule_test:
      - {alertname: TarnSlowDisk, eval_time: 25m}
      - alertname: TarnSlowDisk
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1}
            exp_annotations: {summary: "Commits on n1 wait more than 100 ms for the disk."}

  - interval: 1m
    input_series:
      - {series: 'tarn_aborts_total{instance="n1"}', values: 0+100x19 2000+600x40}
      - {series: 'tarn_commits_total{instance="n1"}', values: 0+1000x60}
    alert_rule_test:
      - {alertname: TarnManyAborts, eval_time: 25m}
      - alertname: TarnManyAborts
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1}
            exp_annotations: {summary: "More than a fifth of the attempts on n1 abort."}

  - interval: 1m
    input_series:
      - {series: 'tarn_misses_total{instance="n1"}', values: 0+9000x19 180000+90000x50}
      - {series: 'tarn_local_hits_total{instance="n1"}', values: 0+30000x70}
      - {series: 'tarn_remote_hits_total{instance="n1"}', values: 0+6000x70}
    alert_rule_test:
      - {alertname: TarnLowHitRatio, eval_time: 45m}
      - alertname: TarnLowHitRatio
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: info, instance: n1}
            exp_annotations: {summary: "Most accesses on n1 go to the disk."}
