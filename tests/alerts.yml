# Unit tests of config/alerts.yml, for `promtool test rules`.
rule_files: [../config/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a sound pool raises nothing, and a failing one raises every alert
    interval: 1m
    input_series:
      - {series: 'up{job="stratusfs",pool="good"}', values: 1x90}
      - {series: 'stratusfs_health{pool="good",health="degraded"}', values: 0x90}
      - {series: 'stratusfs_health{pool="good",health="damaged"}', values: 0x90}
      - {series: 'stratusfs_margin{pool="good"}', values: 2x90}
      - {series: 'stratusfs_writable{pool="good"}', values: 1x90}
      - {series: 'stratusfs_disk_state{pool="good",state="online"}', values: 1x90}
      - {series: 'stratusfs_disk_state{pool="good",state="missing"}', values: 0x90}
      - {series: 'stratusfs_disk_checksum_errors_total{pool="good"}', values: 0x90}
      - {series: 'stratusfs_disk_io_errors_total{pool="good"}', values: 0x90}
      - {series: 'stratusfs_disk_failing{pool="good"}', values: 0x90}
      - {series: 'stratusfs_disk_latency_seconds{pool="good"}', values: 4x90}
      - {series: 'stratusfs_disk_read_bytes_total{pool="good"}', values: 100x90}
      - {series: 'stratusfs_available_bytes{pool="good"}', values: 50x90}
      - {series: 'stratusfs_live_bytes{pool="good"}', values: 50x90}
      - {series: 'stratusfs_last_scrub_timestamp_seconds{pool="good"}', values: 0x90}
      - {series: 'stratusfs_health{pool="read-only by wish",health="healthy"}', values: 1x90}
      - {series: 'stratusfs_writable{pool="read-only by wish"}', values: 0x90}
      - {series: 'up{job="stratusfs",pool="bad"}', values: 0x90}
      - {series: 'stratusfs_health{pool="bad",health="degraded"}', values: 1x90}
      - {series: 'stratusfs_health{pool="bad",health="damaged"}', values: 1x90}
      - {series: 'stratusfs_margin{pool="bad"}', values: 0x90}
      - {series: 'stratusfs_writable{pool="bad"}', values: 0x90}
      - {series: 'stratusfs_disk_state{pool="bad",state="missing"}', values: 1x90}
      - {series: 'stratusfs_disk_checksum_errors_total{pool="bad"}', values: 0+1x90}
      - {series: 'stratusfs_disk_io_errors_total{pool="bad"}', values: 0x90}
      - {series: 'stratusfs_disk_failing{pool="bad"}', values: 1x90}
      - {series: 'stratusfs_disk_latency_seconds{pool="bad"}', values: 4x90}
      - {series: 'stratusfs_disk_read_bytes_total{pool="bad"}', values: 0+100x90}
      - {series: 'stratusfs_available_bytes{pool="bad"}', values: 5x90}
      - {series: 'stratusfs_live_bytes{pool="bad"}', values: 95x90}
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples: [{labels: '{pool="bad"}', value: 10}]
