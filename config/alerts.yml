# Prometheus alert rules for stratusfs. List this file under `rule_files`, set `metrics` in the
# pool's configuration, and scrape that address in a job named `stratusfs`.
groups:
  - name: stratusfs
    rules:
      - alert: StratusfsDown
        expr: up{job="stratusfs"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The pool at {{ $labels.instance }} is not mounted, or cannot be reached"

      - alert: StratusfsDamaged
        expr: stratusfs_health{health="damaged"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some data of {{ $labels.pool }} cannot be read; `stratusfs damaged` names the files"

      - alert: StratusfsNoMargin
        expr: stratusfs_margin == 0 and ignoring (health) stratusfs_health{health="degraded"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "One more lost disk can lose data of {{ $labels.pool }}"

      - alert: StratusfsDegraded
        expr: stratusfs_health{health="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} is degraded; `stratusfs status` says what to do"

      - alert: StratusfsReadOnly
        # A pool that is read-only and healthy was mounted that way on purpose.
        expr: stratusfs_writable == 0 unless ignoring (health) stratusfs_health{health="healthy"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pool }} takes no writes; `stratusfs status` says why"

      - alert: StratusfsDiskLost
        expr: stratusfs_disk_state{state=~"missing|faulted|foreign"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.disk }} of {{ $labels.pool }} is {{ $labels.state }}"

      - alert: StratusfsDiskErrors
        expr: increase(stratusfs_disk_checksum_errors_total[1h]) + increase(stratusfs_disk_io_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.disk }} of {{ $labels.pool }} has returned errors or wrong bytes"

      - alert: StratusfsDiskFailing
        expr: stratusfs_disk_failing == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.disk }} of {{ $labels.pool }} keeps erring; `stratusfs status` names its drive"
          description: "Mount a blank drive at NEW, and run `stratusfs replace {{ $labels.pool }} {{ $labels.disk }} NEW`"

      - alert: StratusfsDiskSlow
        # The latency keeps its last value while a disk is idle.
        expr: stratusfs_disk_latency_seconds > 0.5 and rate(stratusfs_disk_read_bytes_total[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Reads from {{ $labels.disk }} of {{ $labels.pool }} take over half a second"

      - alert: StratusfsAlmostFull
        expr: stratusfs_available_bytes / (stratusfs_available_bytes + stratusfs_live_bytes) < 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} is over 90% full"

      - alert: StratusfsScrubOverdue
        # A pool that has never been scrubbed counts from when it was first seen.
        expr: >-
          time() - (stratusfs_last_scrub_timestamp_seconds > 0) > 45 * 86400
          or (stratusfs_last_scrub_timestamp_seconds == 0 and stratusfs_last_scrub_timestamp_seconds offset 45d)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} has had no whole scrub for 45 days"
