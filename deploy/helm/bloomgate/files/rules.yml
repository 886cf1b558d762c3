# Prometheus rules for bloomgate. docs/monitoring.md has a runbook entry for each alert.
groups:
  - name: bloomgate.records
    rules:
      # A batch on a stream counts as a call.
      - record: instance_code:bloomgate_calls:rate5m
        expr: |
          sum without (method) (
            rate(bloomgate_requests_total[5m])
            or label_replace(rate(bloomgate_stream_batches_total[5m]), "method", "$1 batch", "method", "(.+)")
          )
      - record: instance:bloomgate_call_errors:ratio_rate5m
        expr: |
          sum without (code) (instance_code:bloomgate_calls:rate5m{code!="OK"})
          / sum without (code) (instance_code:bloomgate_calls:rate5m)
      - record: instance_method:bloomgate_lookup_duration_seconds:p99_rate5m
        expr: |
          histogram_quantile(0.99,
            rate(bloomgate_request_duration_seconds_bucket{method=~"Contains|BF.M?EXISTS"}[5m])
            or rate(bloomgate_stream_batch_duration_seconds_bucket{method="ContainsStream"}[5m])
          )
      - record: instance_filter:bloomgate_reported_false_positives:ratio_rate10m
        expr: |
          rate(bloomgate_filter_reported_false_maybes_total[10m])
          / (
            rate(bloomgate_filter_reported_false_maybes_total[10m])
            + rate(bloomgate_filter_reported_true_absents_total[10m])
          )

  - name: bloomgate.filters
    rules:
      # A time, where a counter would miss a report that comes before the first scrape. The range
      # keeps the alert up across a restart.
      - alert: BloomgateFalseAbsent
        expr: time() - max_over_time(bloomgate_last_false_absent_timestamp_seconds[1h]) < 3600
        labels:
          severity: critical
        annotations:
          summary: A caller of {{ $labels.instance }} has reported a false "absent". The server's log names the filter.
          runbook: docs/monitoring.md#bloomgatefalseabsent
      - alert: BloomgateFilterUnavailable
        expr: bloomgate_filter_available == 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Filter {{ $labels.filter }} on {{ $labels.instance }} cannot answer.
          runbook: docs/monitoring.md#bloomgatefilterunavailable
      - alert: BloomgateRateOverTarget
        expr: |
          bloomgate_filter_sampled_false_positive_lower_bound_ratio > bloomgate_filter_target_false_positive_ratio
          or bloomgate_filter_estimated_false_positive_ratio > bloomgate_filter_target_false_positive_ratio
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Filter {{ $labels.filter }} on {{ $labels.instance }} is over its target false-positive rate.
          runbook: docs/monitoring.md#bloomgaterateovertarget
      # Twice the target, since keys outlive their retention by up to one rotation.
      - alert: BloomgateReportedRateOverTarget
        expr: |
          instance_filter:bloomgate_reported_false_positives:ratio_rate10m > 2 * bloomgate_filter_target_false_positive_ratio
          and increase(bloomgate_filter_reported_false_maybes_total[10m]) >= 20
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Callers of filter {{ $labels.filter }} on {{ $labels.instance }} see over twice its target false-positive rate.
          runbook: docs/monitoring.md#bloomgatereportedrateovertarget
      - alert: BloomgateFilterNearCapacity
        expr: bloomgate_filter_estimated_keys / bloomgate_filter_provisioned_keys > 0.9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Filter {{ $labels.filter }} on {{ $labels.instance }} holds {{ $value | humanizePercentage }} of the keys that it is sized for.
          runbook: docs/monitoring.md#bloomgatefilternearcapacity
      - alert: BloomgateRebuildFailed
        expr: bloomgate_filter_rebuild_failing == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The last rebuild of filter {{ $labels.filter }} on {{ $labels.instance }} failed.
          runbook: docs/monitoring.md#bloomgaterebuildfailed
      - alert: BloomgateRebuildOverdue
        expr: |
          time() - bloomgate_filter_next_rebuild_timestamp_seconds > 3600
          or time() - bloomgate_filter_rebuild_start_timestamp_seconds > 3600
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A rebuild of filter {{ $labels.filter }} on {{ $labels.instance }} has waited or run for over an hour.
          runbook: docs/monitoring.md#bloomgaterebuildoverdue
      - alert: BloomgateTroubledFiltersOmitted
        expr: bloomgate_troubled_filters_omitted > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} filters on {{ $labels.instance }} are in trouble and do not fit in a scrape."
          runbook: docs/monitoring.md#bloomgatetroubledfiltersomitted

  - name: bloomgate.server
    rules:
      # In turn: not ready; not answering, under an obvious job name or any other; and a job that
      # has lost all its targets, as when no pod can be scheduled. `bloomgate ingest` counts too.
      - alert: BloomgateDown
        expr: |
          bloomgate_ready == 0
          or up{job=~".*bloomgate.*"} == 0
          or (up == 0 and on (job, instance) max_over_time(bloomgate_ready[1d]))
          or (up == 0 and on (job, instance) max_over_time(bloomgate_ingest_stopped[1d]))
          or (max by (namespace, job, service) (max_over_time(bloomgate_ready[1h]) or max_over_time(bloomgate_ingest_stopped[1h]))
            unless on (namespace, job, service) up)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ or $labels.instance $labels.job }} is down or not ready."
          runbook: docs/monitoring.md#bloomgatedown
      - alert: BloomgateErrors
        expr: instance:bloomgate_call_errors:ratio_rate5m > 0.01
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls to {{ $labels.instance }} fail."
          runbook: docs/monitoring.md#bloomgateerrors
      # No call is counted then, so nothing else shows a certificate that has expired.
      - alert: BloomgateHandshakesFailing
        expr: rate(bloomgate_tls_handshake_failures_total[2m]) > 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Clients keep failing TLS with {{ $labels.instance }}.
          runbook: docs/monitoring.md#bloomgatehandshakesfailing
      - alert: BloomgateSlowLookups
        expr: instance_method:bloomgate_lookup_duration_seconds:p99_rate5m > 0.005
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The p99 of {{ $labels.method }} on {{ $labels.instance }} is {{ $value | humanizeDuration }}.
          runbook: docs/monitoring.md#bloomgateslowlookups
      - alert: BloomgateShedding
        expr: rate(bloomgate_shed_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} sheds load at its limit on {{ $labels.reason }}."
          runbook: docs/monitoring.md#bloomgateshedding
      - alert: BloomgateMemoryNearBudget
        expr: bloomgate_memory_reserved_bytes / bloomgate_memory_budget_bytes > 0.9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Filters take {{ $value | humanizePercentage }} of the memory budget of {{ $labels.instance }}.
          runbook: docs/monitoring.md#bloomgatememorynearbudget
      # The flag clears with each write that succeeds, so a disk that fails now and then needs the counter.
      - alert: BloomgateLogFailing
        expr: increase(bloomgate_log_failures_total[5m]) > 0 or bloomgate_log_failing == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot write its log, and refuses inserts."
          runbook: docs/monitoring.md#bloomgatelogfailing
      # An idle server takes no snapshots, so age alone says nothing. A replica that leaves its turns
      # to another counts none, but takes over their times.
      - alert: BloomgateSnapshotStale
        expr: |
          bloomgate_log_since_snapshot_bytes > 0
          unless increase(bloomgate_snapshots_total[10m]) > 0
          unless changes(bloomgate_last_snapshot_timestamp_seconds[10m]) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: Changes on {{ $labels.instance }} have waited over an hour for a snapshot.
          runbook: docs/monitoring.md#bloomgatesnapshotstale
      - alert: BloomgateReloadFailed
        expr: |
          bloomgate_config_reload_failed == 1
          or bloomgate_credentials_reload_failed == 1
          or bloomgate_config_unapplied_filters > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has not applied its config file, certificates or tokens."
          runbook: docs/monitoring.md#bloomgatereloadfailed

  - name: bloomgate.cluster
    rules:
      - alert: BloomgateReplicaStale
        expr: |
          bloomgate_replica_staleness_seconds > bloomgate_replica_max_staleness_seconds
          unless bloomgate_replica_log_lost == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot prove that it is current, and refuses lookups."
          runbook: docs/monitoring.md#bloomgatereplicastale
      - alert: BloomgateLogLost
        expr: bloomgate_replica_log_lost == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has met a gap or another log in its topic, and has given up."
          runbook: docs/monitoring.md#bloomgateloglost
      - alert: BloomgatePartitionUnreachable
        expr: bloomgate_partitions_unreachable > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} knows of no server for {{ $value }} of the other partitions."
          runbook: docs/monitoring.md#bloomgatepartitionunreachable
      - alert: BloomgateKafkaWritesFailing
        expr: increase(bloomgate_replica_write_failures_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Kafka keeps failing to confirm the writes of {{ $labels.instance }}.
          runbook: docs/monitoring.md#bloomgatekafkawritesfailing

  - name: bloomgate.ingest
    rules:
      # The range bridges the moments in which it tries again.
      - alert: BloomgateIngestStopped
        expr: max_over_time(bloomgate_ingest_stopped[2m]) == 1
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: The ingest of filter {{ $labels.filter }} on {{ $labels.instance }} has stopped, so new events may answer "absent".
          runbook: docs/monitoring.md#bloomgateingeststopped
      - alert: BloomgateIngestBehind
        expr: bloomgate_ingest_lag_events > 100000
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The ingest of filter {{ $labels.filter }} on {{ $labels.instance }} is {{ $value | humanize }} events behind.
          runbook: docs/monitoring.md#bloomgateingestbehind
      # The best of a group's members, since some may hold none of the topic's partitions. Each
      # partition of a cluster has its own group.
      - alert: BloomgateIngestEventsOld
        expr: |
          min by (namespace, job, service, filter, partition) (
            bloomgate_ingest_newest_event_age_seconds * on (job, instance) group_left (partition) bloomgate_partition_info
            or on (job, instance, filter) bloomgate_ingest_newest_event_age_seconds
          ) > 900
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The newest event ingested into filter {{ $labels.filter }} is over 15 minutes old.
          runbook: docs/monitoring.md#bloomgateingesteventsold
      - alert: BloomgateIngestUnreadable
        expr: increase(bloomgate_ingest_unreadable_events_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The ingest of filter {{ $labels.filter }} on {{ $labels.instance }} has skipped events that it cannot read.
          runbook: docs/monitoring.md#bloomgateingestunreadable
