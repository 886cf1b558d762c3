# promtool test rules deploy/prometheus/rules.test.yml
# Each test has series that must raise its alert beside ones that must not. A value is a minute.
rule_files: [../helm/bloomgate/files/rules.yml]
evaluation_interval: 1m

tests:
  - name: a false absent fires at first sight, lasts through a restart, and ends after an hour
    interval: 1m
    input_series:
      - { series: 'bloomgate_last_false_absent_timestamp_seconds{instance="a"}', values: _x120 7190x9 0x70 }
      - { series: 'bloomgate_last_false_absent_timestamp_seconds{instance="clean"}', values: 0x200 }
    alert_rule_test:
      - { eval_time: 110m, alertname: BloomgateFalseAbsent, exp_alerts: [] }
      - eval_time: 120m
        alertname: BloomgateFalseAbsent
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: A caller of a has reported a false "absent". The server's log names the filter.
              runbook: docs/monitoring.md#bloomgatefalseabsent
      - eval_time: 170m
        alertname: BloomgateFalseAbsent
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: A caller of a has reported a false "absent". The server's log names the filter.
              runbook: docs/monitoring.md#bloomgatefalseabsent
      - { eval_time: 181m, alertname: BloomgateFalseAbsent, exp_alerts: [] }

  - name: a short first build is no alert
    interval: 1m
    input_series:
      - { series: 'bloomgate_filter_available{instance="a", filter="damaged"}', values: 0x20 }
      - { series: 'bloomgate_filter_available{instance="a", filter="built"}', values: 0x8 1x12 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateFilterUnavailable, exp_alerts: [] }
      - eval_time: 11m
        alertname: BloomgateFilterUnavailable
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, filter: damaged }
            exp_annotations:
              summary: Filter damaged on a cannot answer.
              runbook: docs/monitoring.md#bloomgatefilterunavailable

  - name: either figure can be over the target, but not a sample within its noise
    interval: 1m
    input_series:
      - { series: 'bloomgate_filter_target_false_positive_ratio{instance="a", filter="estimated"}', values: 0.01x20 }
      - { series: 'bloomgate_filter_target_false_positive_ratio{instance="a", filter="sampled"}', values: 0.01x20 }
      - { series: 'bloomgate_filter_target_false_positive_ratio{instance="a", filter="noisy"}', values: 0.01x20 }
      - { series: 'bloomgate_filter_estimated_false_positive_ratio{instance="a", filter="estimated"}', values: 0.02x20 }
      - { series: 'bloomgate_filter_estimated_false_positive_ratio{instance="a", filter="sampled"}', values: 0.005x20 }
      - { series: 'bloomgate_filter_estimated_false_positive_ratio{instance="a", filter="noisy"}', values: 0.0098x20 }
      - { series: 'bloomgate_filter_sampled_false_positive_lower_bound_ratio{instance="a", filter="sampled"}', values: 0.011x20 }
      - { series: 'bloomgate_filter_sampled_false_positive_lower_bound_ratio{instance="a", filter="noisy"}', values: 0.009x20 }
      - { series: 'bloomgate_filter_sampled_false_positive_ratio{instance="a", filter="noisy"}', values: 0.0105x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateRateOverTarget, exp_alerts: [] }
      - eval_time: 11m
        alertname: BloomgateRateOverTarget
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: estimated }
            exp_annotations:
              summary: Filter estimated on a is over its target false-positive rate.
              runbook: docs/monitoring.md#bloomgaterateovertarget
          - exp_labels: { severity: warning, instance: a, filter: sampled }
            exp_annotations:
              summary: Filter sampled on a is over its target false-positive rate.
              runbook: docs/monitoring.md#bloomgaterateovertarget

  - name: reports must be well over the target, and more than a few
    interval: 1m
    input_series:
      - { series: 'bloomgate_filter_target_false_positive_ratio{instance="a", filter="high"}', values: 0.01x30 }
      - { series: 'bloomgate_filter_reported_false_maybes_total{instance="a", filter="high"}', values: 0+30x30 }
      - { series: 'bloomgate_filter_reported_true_absents_total{instance="a", filter="high"}', values: 0+970x30 }
      - { series: 'bloomgate_filter_target_false_positive_ratio{instance="a", filter="near"}', values: 0.01x30 }
      - { series: 'bloomgate_filter_reported_false_maybes_total{instance="a", filter="near"}', values: 0+15x30 }
      - { series: 'bloomgate_filter_reported_true_absents_total{instance="a", filter="near"}', values: 0+985x30 }
      - { series: 'bloomgate_filter_target_false_positive_ratio{instance="a", filter="few"}', values: 0.01x30 }
      - { series: 'bloomgate_filter_reported_false_maybes_total{instance="a", filter="few"}', values: 0+1x30 }
      - { series: 'bloomgate_filter_reported_true_absents_total{instance="a", filter="few"}', values: 0+1x30 }
    alert_rule_test:
      - { eval_time: 14m, alertname: BloomgateReportedRateOverTarget, exp_alerts: [] }
      - eval_time: 25m
        alertname: BloomgateReportedRateOverTarget
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: high }
            exp_annotations:
              summary: Callers of filter high on a see over twice its target false-positive rate.
              runbook: docs/monitoring.md#bloomgatereportedrateovertarget

  - name: a filter just rebuilt with its headroom is not near capacity
    interval: 1m
    input_series:
      - { series: 'bloomgate_filter_estimated_keys{instance="a", filter="full"}', values: 950x20 }
      - { series: 'bloomgate_filter_provisioned_keys{instance="a", filter="full"}', values: 1000x20 }
      - { series: 'bloomgate_filter_estimated_keys{instance="a", filter="rebuilt"}', values: 833x20 }
      - { series: 'bloomgate_filter_provisioned_keys{instance="a", filter="rebuilt"}', values: 1000x20 }
    alert_rule_test:
      - { eval_time: 14m, alertname: BloomgateFilterNearCapacity, exp_alerts: [] }
      - eval_time: 16m
        alertname: BloomgateFilterNearCapacity
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: full }
            exp_annotations:
              summary: Filter full on a holds 95% of the keys that it is sized for.
              runbook: docs/monitoring.md#bloomgatefilternearcapacity

  - name: a retry that succeeds is no alert
    interval: 1m
    input_series:
      - { series: 'bloomgate_filter_rebuild_failing{instance="a", filter="broken"}', values: 1x20 }
      - { series: 'bloomgate_filter_rebuild_failing{instance="a", filter="retried"}', values: 1x10 0x10 }
    alert_rule_test:
      - { eval_time: 14m, alertname: BloomgateRebuildFailed, exp_alerts: [] }
      - eval_time: 16m
        alertname: BloomgateRebuildFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: broken }
            exp_annotations:
              summary: The last rebuild of filter broken on a failed.
              runbook: docs/monitoring.md#bloomgaterebuildfailed

  - name: a rebuild is overdue whether it waits or hangs
    interval: 1m
    input_series:
      - { series: 'bloomgate_filter_next_rebuild_timestamp_seconds{instance="a", filter="waiting"}', values: 0x80 }
      - { series: 'bloomgate_filter_rebuild_start_timestamp_seconds{instance="a", filter="hung"}', values: 0x80 }
      - { series: 'bloomgate_filter_next_rebuild_timestamp_seconds{instance="a", filter="daily"}', values: 86400x80 }
      - { series: 'bloomgate_filter_rebuild_start_timestamp_seconds{instance="a", filter="working"}', values: 1800x80 }
    alert_rule_test:
      - { eval_time: 60m, alertname: BloomgateRebuildOverdue, exp_alerts: [] }
      - eval_time: 70m
        alertname: BloomgateRebuildOverdue
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: waiting }
            exp_annotations:
              summary: A rebuild of filter waiting on a has waited or run for over an hour.
              runbook: docs/monitoring.md#bloomgaterebuildoverdue
          - exp_labels: { severity: warning, instance: a, filter: hung }
            exp_annotations:
              summary: A rebuild of filter hung on a has waited or run for over an hour.
              runbook: docs/monitoring.md#bloomgaterebuildoverdue

  - name: the cap says when it hides trouble
    interval: 1m
    input_series:
      - { series: 'bloomgate_troubled_filters_omitted{instance="a"}', values: 3x20 }
      - { series: 'bloomgate_troubled_filters_omitted{instance="b"}', values: 0x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateTroubledFiltersOmitted, exp_alerts: [] }
      - eval_time: 11m
        alertname: BloomgateTroubledFiltersOmitted
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: 3 filters on a are in trouble and do not fit in a scrape.
              runbook: docs/monitoring.md#bloomgatetroubledfiltersomitted

  - name: an ingest that has died, and a release that has vanished beside another
    interval: 1m
    input_series:
      - { series: 'up{job="views", instance="ingest"}', values: 1 0x20 }
      - { series: 'bloomgate_ingest_stopped{job="views", instance="ingest", filter="f"}', values: 0 stale }
      - { series: 'up{job="bloomgate", service="old", instance="a"}', values: 1x20 }
      - { series: 'bloomgate_ready{job="bloomgate", service="old", instance="a"}', values: 1x20 }
      - { series: 'up{job="bloomgate", service="new", instance="b"}', values: 1 stale }
      - { series: 'bloomgate_ready{job="bloomgate", service="new", instance="b"}', values: 1 stale }
    alert_rule_test:
      - eval_time: 10m
        alertname: BloomgateDown
        exp_alerts:
          - exp_labels: { severity: critical, job: views, instance: ingest }
            exp_annotations:
              summary: ingest is down or not ready.
              runbook: docs/monitoring.md#bloomgatedown
          - exp_labels: { severity: critical, job: bloomgate, service: new }
            exp_annotations:
              summary: bloomgate is down or not ready.
              runbook: docs/monitoring.md#bloomgatedown

  - name: handshakes that keep failing, but not a stray one
    interval: 1m
    input_series:
      - { series: 'bloomgate_tls_handshake_failures_total{instance="expired"}', values: 0+30x20 }
      - { series: 'bloomgate_tls_handshake_failures_total{instance="scanned"}', values: 0 1x8 2x10 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateHandshakesFailing, exp_alerts: [] }
      - eval_time: 12m
        alertname: BloomgateHandshakesFailing
        exp_alerts:
          - exp_labels: { severity: critical, instance: expired }
            exp_annotations:
              summary: Clients keep failing TLS with expired.
              runbook: docs/monitoring.md#bloomgatehandshakesfailing

  - name: each way of being down, but not a restart or another program
    interval: 1m
    input_series:
      - { series: 'up{job="bloomgate", instance="never-up"}', values: 0x20 }
      - { series: 'up{job="filters", instance="starting"}', values: 1x20 }
      - { series: 'bloomgate_ready{instance="starting", job="filters"}', values: 0x20 }
      - { series: 'up{job="filters", instance="crashed"}', values: 1 0x20 }
      - { series: 'bloomgate_ready{instance="crashed", job="filters"}', values: 1 stale }
      - { series: 'up{job="filters", instance="restarted"}', values: 1 0 0 1x20 }
      - { series: 'bloomgate_ready{instance="restarted", job="filters"}', values: 1 stale _ 0 1x20 }
      - { series: 'up{job="vanished", instance="gone"}', values: 1 stale }
      - { series: 'bloomgate_ready{instance="gone", job="vanished"}', values: 1 stale }
      - { series: 'up{job="database", instance="other"}', values: 0x20 }
    alert_rule_test:
      - { eval_time: 4m, alertname: BloomgateDown, exp_alerts: [] }
      - eval_time: 10m
        alertname: BloomgateDown
        exp_alerts:
          - exp_labels: { severity: critical, job: bloomgate, instance: never-up }
            exp_annotations:
              summary: never-up is down or not ready.
              runbook: docs/monitoring.md#bloomgatedown
          - exp_labels: { severity: critical, job: filters, instance: starting }
            exp_annotations:
              summary: starting is down or not ready.
              runbook: docs/monitoring.md#bloomgatedown
          - exp_labels: { severity: critical, job: filters, instance: crashed }
            exp_annotations:
              summary: crashed is down or not ready.
              runbook: docs/monitoring.md#bloomgatedown
          - exp_labels: { severity: critical, job: vanished }
            exp_annotations:
              summary: vanished is down or not ready.
              runbook: docs/monitoring.md#bloomgatedown

  - name: errors count in calls and on streams, but not a few
    interval: 1m
    input_series:
      - { series: 'bloomgate_requests_total{instance="calls", method="Contains", code="OK"}', values: 0+900x20 }
      - { series: 'bloomgate_requests_total{instance="calls", method="Insert", code="UNAVAILABLE"}', values: 0+100x20 }
      - { series: 'bloomgate_requests_total{instance="streams", method="ContainsStream", code="OK"}', values: 1x20 }
      - { series: 'bloomgate_stream_batches_total{instance="streams", method="ContainsStream", code="OK"}', values: 0+950x20 }
      - { series: 'bloomgate_stream_batches_total{instance="streams", method="ContainsStream", code="NOT_FOUND"}', values: 0+50x20 }
      - { series: 'bloomgate_requests_total{instance="few", method="Contains", code="OK"}', values: 0+995x20 }
      - { series: 'bloomgate_requests_total{instance="few", method="Contains", code="NOT_FOUND"}', values: 0+5x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateErrors, exp_alerts: [] }
      - eval_time: 15m
        alertname: BloomgateErrors
        exp_alerts:
          - exp_labels: { severity: critical, instance: calls }
            exp_annotations:
              summary: 10% of calls to calls fail.
              runbook: docs/monitoring.md#bloomgateerrors
          - exp_labels: { severity: critical, instance: streams }
            exp_annotations:
              summary: 5% of calls to streams fail.
              runbook: docs/monitoring.md#bloomgateerrors

  - name: only lookups are held to the limit
    interval: 1m
    input_series:
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="Contains", le="0.005"}', values: 0+98x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="Contains", le="0.01"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="Contains", le="+Inf"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="BF.MEXISTS", le="0.005"}', values: 0+98x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="BF.MEXISTS", le="0.01"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="BF.MEXISTS", le="+Inf"}', values: 0+100x20 }
      - { series: 'bloomgate_stream_batch_duration_seconds_bucket{instance="a", method="ContainsStream", le="0.005"}', values: 0+98x20 }
      - { series: 'bloomgate_stream_batch_duration_seconds_bucket{instance="a", method="ContainsStream", le="0.01"}', values: 0+100x20 }
      - { series: 'bloomgate_stream_batch_duration_seconds_bucket{instance="a", method="ContainsStream", le="+Inf"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="Insert", le="0.005"}', values: 0+0x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="Insert", le="0.01"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="a", method="Insert", le="+Inf"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="quick", method="Contains", le="0.005"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="quick", method="Contains", le="0.01"}', values: 0+100x20 }
      - { series: 'bloomgate_request_duration_seconds_bucket{instance="quick", method="Contains", le="+Inf"}', values: 0+100x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateSlowLookups, exp_alerts: [] }
      - eval_time: 15m
        alertname: BloomgateSlowLookups
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, method: BF.MEXISTS }
            exp_annotations:
              summary: The p99 of BF.MEXISTS on a is 7.5ms.
              runbook: docs/monitoring.md#bloomgateslowlookups
          - exp_labels: { severity: warning, instance: a, method: Contains }
            exp_annotations:
              summary: The p99 of Contains on a is 7.5ms.
              runbook: docs/monitoring.md#bloomgateslowlookups
          - exp_labels: { severity: warning, instance: a, method: ContainsStream }
            exp_annotations:
              summary: The p99 of ContainsStream on a is 7.5ms.
              runbook: docs/monitoring.md#bloomgateslowlookups

  - name: one burst of shedding is no alert
    interval: 1m
    input_series:
      - { series: 'bloomgate_shed_total{instance="a", reason="bytes"}', values: 0+10x20 }
      - { series: 'bloomgate_shed_total{instance="a", reason="streams"}', values: 0 500x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateShedding, exp_alerts: [] }
      - eval_time: 12m
        alertname: BloomgateShedding
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: bytes }
            exp_annotations:
              summary: a sheds load at its limit on bytes.
              runbook: docs/monitoring.md#bloomgateshedding

  - name: a rebuild's second copy is no alert
    interval: 1m
    input_series:
      - { series: 'bloomgate_memory_reserved_bytes{instance="a"}', values: 95x20 }
      - { series: 'bloomgate_memory_budget_bytes{instance="a"}', values: 100x20 }
      - { series: 'bloomgate_memory_reserved_bytes{instance="rebuilding"}', values: 98x10 49x10 }
      - { series: 'bloomgate_memory_budget_bytes{instance="rebuilding"}', values: 100x20 }
    alert_rule_test:
      - { eval_time: 14m, alertname: BloomgateMemoryNearBudget, exp_alerts: [] }
      - eval_time: 16m
        alertname: BloomgateMemoryNearBudget
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Filters take 95% of the memory budget of a.
              runbook: docs/monitoring.md#bloomgatememorynearbudget

  - name: the log fails for good or now and then, and recovers
    interval: 1m
    input_series:
      - { series: 'bloomgate_log_failing{instance="full"}', values: 0x4 1x5 0x10 }
      - { series: 'bloomgate_log_failing{instance="flaky"}', values: 0x20 }
      - { series: 'bloomgate_log_failures_total{instance="flaky"}', values: 0x4 1+1x5 6x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: BloomgateLogFailing, exp_alerts: [] }
      - eval_time: 8m
        alertname: BloomgateLogFailing
        exp_alerts:
          - exp_labels: { severity: critical, instance: full }
            exp_annotations:
              summary: full cannot write its log, and refuses inserts.
              runbook: docs/monitoring.md#bloomgatelogfailing
          - exp_labels: { severity: critical, instance: flaky }
            exp_annotations:
              summary: flaky cannot write its log, and refuses inserts.
              runbook: docs/monitoring.md#bloomgatelogfailing
      - { eval_time: 18m, alertname: BloomgateLogFailing, exp_alerts: [] }

  - name: an idle server needs no snapshots, and a replica may leave them to another
    interval: 1m
    input_series:
      - { series: 'bloomgate_log_since_snapshot_bytes{instance="stuck"}', values: 100+100x80 }
      - { series: 'bloomgate_snapshots_total{instance="stuck"}', values: 4x80 }
      - { series: 'bloomgate_log_since_snapshot_bytes{instance="idle"}', values: 0x80 }
      - { series: 'bloomgate_snapshots_total{instance="idle"}', values: 4x80 }
      - { series: 'bloomgate_log_since_snapshot_bytes{instance="busy"}', values: 100x80 }
      - { series: 'bloomgate_snapshots_total{instance="busy"}', values: 1x29 2x29 3x29 }
      - { series: 'bloomgate_last_snapshot_timestamp_seconds{instance="stuck"}', values: 1x80 }
      - { series: 'bloomgate_log_since_snapshot_bytes{instance="replica"}', values: 100x80 }
      - { series: 'bloomgate_snapshots_total{instance="replica"}', values: 0x80 }
      - { series: 'bloomgate_last_snapshot_timestamp_seconds{instance="replica"}', values: 1x29 1800x29 3600x29 }
    alert_rule_test:
      - { eval_time: 59m, alertname: BloomgateSnapshotStale, exp_alerts: [] }
      - eval_time: 70m
        alertname: BloomgateSnapshotStale
        exp_alerts:
          - exp_labels: { severity: warning, instance: stuck }
            exp_annotations:
              summary: Changes on stuck have waited over an hour for a snapshot.
              runbook: docs/monitoring.md#bloomgatesnapshotstale

  - name: each kind of failed reload, unless it is mended
    interval: 1m
    input_series:
      - { series: 'bloomgate_config_reload_failed{instance="config"}', values: 1x10 }
      - { series: 'bloomgate_credentials_reload_failed{instance="tokens"}', values: 1x10 }
      - { series: 'bloomgate_config_unapplied_filters{instance="filters"}', values: 2x10 }
      - { series: 'bloomgate_credentials_reload_failed{instance="mended"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: BloomgateReloadFailed, exp_alerts: [] }
      - eval_time: 6m
        alertname: BloomgateReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: config }
            exp_annotations:
              summary: config has not applied its config file, certificates or tokens.
              runbook: docs/monitoring.md#bloomgatereloadfailed
          - exp_labels: { severity: warning, instance: tokens }
            exp_annotations:
              summary: tokens has not applied its config file, certificates or tokens.
              runbook: docs/monitoring.md#bloomgatereloadfailed
          - exp_labels: { severity: warning, instance: filters }
            exp_annotations:
              summary: filters has not applied its config file, certificates or tokens.
              runbook: docs/monitoring.md#bloomgatereloadfailed

  - name: a replica is stale by its own bound, unless it has lost the log
    interval: 1m
    input_series:
      - { series: 'bloomgate_replica_staleness_seconds{instance="a"}', values: 0.2x2 30+60x7 }
      - { series: 'bloomgate_replica_max_staleness_seconds{instance="a"}', values: 5x10 }
      - { series: 'bloomgate_replica_log_lost{instance="a"}', values: 0x10 }
      - { series: 'bloomgate_replica_staleness_seconds{instance="lax"}', values: 30x10 }
      - { series: 'bloomgate_replica_max_staleness_seconds{instance="lax"}', values: 60x10 }
      - { series: 'bloomgate_replica_staleness_seconds{instance="lost"}', values: 30x10 }
      - { series: 'bloomgate_replica_max_staleness_seconds{instance="lost"}', values: 5x10 }
      - { series: 'bloomgate_replica_log_lost{instance="lost"}', values: 1x10 }
    alert_rule_test:
      - { eval_time: 3m, alertname: BloomgateReplicaStale, exp_alerts: [] }
      - eval_time: 5m
        alertname: BloomgateReplicaStale
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a cannot prove that it is current, and refuses lookups.
              runbook: docs/monitoring.md#bloomgatereplicastale

  - name: a lost log fires at once
    interval: 1m
    input_series:
      - { series: 'bloomgate_replica_log_lost{instance="a"}', values: 0x2 1x5 }
      - { series: 'bloomgate_replica_log_lost{instance="whole"}', values: 0x8 }
    alert_rule_test:
      - { eval_time: 2m, alertname: BloomgateLogLost, exp_alerts: [] }
      - eval_time: 3m
        alertname: BloomgateLogLost
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a has met a gap or another log in its topic, and has given up.
              runbook: docs/monitoring.md#bloomgateloglost

  - name: a partition without servers, but not while they start
    interval: 1m
    input_series:
      - { series: 'bloomgate_partitions_unreachable{instance="a"}', values: 2x10 }
      - { series: 'bloomgate_partitions_unreachable{instance="starting"}', values: 0 0 1 1 0x7 }
    alert_rule_test:
      - { eval_time: 1m, alertname: BloomgatePartitionUnreachable, exp_alerts: [] }
      - eval_time: 3m
        alertname: BloomgatePartitionUnreachable
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a knows of no server for 2 of the other partitions.
              runbook: docs/monitoring.md#bloomgatepartitionunreachable

  - name: writes to Kafka keep failing, or fail once as a leader moves
    interval: 1m
    input_series:
      - { series: 'bloomgate_replica_write_failures_total{instance="a"}', values: 0+1x20 20x10 }
      - { series: 'bloomgate_replica_write_failures_total{instance="once"}', values: 0x8 40x22 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateKafkaWritesFailing, exp_alerts: [] }
      - eval_time: 12m
        alertname: BloomgateKafkaWritesFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Kafka keeps failing to confirm the writes of a.
              runbook: docs/monitoring.md#bloomgatekafkawritesfailing
      - { eval_time: 28m, alertname: BloomgateKafkaWritesFailing, exp_alerts: [] }

  - name: an ingest stops, even if some scrapes find it trying again
    interval: 1m
    input_series:
      - { series: 'bloomgate_ingest_stopped{instance="a", filter="seen"}', values: 1 0 1 0 1 0 1 0x8 }
      - { series: 'bloomgate_ingest_stopped{instance="mended", filter="seen"}', values: 0 0 0 1 0x10 }
    alert_rule_test:
      - { eval_time: 2m, alertname: BloomgateIngestStopped, exp_alerts: [] }
      - eval_time: 5m
        alertname: BloomgateIngestStopped
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, filter: seen }
            exp_annotations:
              summary: The ingest of filter seen on a has stopped, so new events may answer "absent".
              runbook: docs/monitoring.md#bloomgateingeststopped
      - { eval_time: 12m, alertname: BloomgateIngestStopped, exp_alerts: [] }

  - name: an ingest stays behind, or catches up
    interval: 1m
    input_series:
      - { series: 'bloomgate_ingest_lag_events{instance="a", filter="seen"}', values: 250000x15 }
      - { series: 'bloomgate_ingest_lag_events{instance="burst", filter="seen"}', values: 900000x7 0x8 }
      - { series: 'bloomgate_ingest_lag_events{instance="busy", filter="seen"}', values: 5000x15 }
    alert_rule_test:
      - { eval_time: 9m, alertname: BloomgateIngestBehind, exp_alerts: [] }
      - eval_time: 11m
        alertname: BloomgateIngestBehind
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: seen }
            exp_annotations:
              summary: The ingest of filter seen on a is 250k events behind.
              runbook: docs/monitoring.md#bloomgateingestbehind

  - name: old events count for a whole group, and not for its idle member
    interval: 1m
    input_series:
      - { series: 'bloomgate_ingest_newest_event_age_seconds{instance="a", filter="seen"}', values: 780+60x15 }
      - { series: 'bloomgate_ingest_newest_event_age_seconds{instance="idle", filter="fed"}', values: 5000x15 }
      - { series: 'bloomgate_ingest_newest_event_age_seconds{instance="busy", filter="fed"}', values: 1x15 }
      - { series: 'bloomgate_ingest_newest_event_age_seconds{instance="p0", filter="shared"}', values: 1x15 }
      - { series: 'bloomgate_ingest_newest_event_age_seconds{instance="p1", filter="shared"}', values: 5000x15 }
      - { series: 'bloomgate_partition_info{instance="p0", partition="0"}', values: 1x15 }
      - { series: 'bloomgate_partition_info{instance="p1", partition="1"}', values: 1x15 }
    alert_rule_test:
      - { eval_time: 4m, alertname: BloomgateIngestEventsOld, exp_alerts: [] }
      - eval_time: 9m
        alertname: BloomgateIngestEventsOld
        exp_alerts:
          - exp_labels: { severity: warning, filter: seen }
            exp_annotations:
              summary: The newest event ingested into filter seen is over 15 minutes old.
              runbook: docs/monitoring.md#bloomgateingesteventsold
          - exp_labels: { severity: warning, filter: shared, partition: "1" }
            exp_annotations:
              summary: The newest event ingested into filter shared is over 15 minutes old.
              runbook: docs/monitoring.md#bloomgateingesteventsold

  - name: one unreadable event fires, and old ones do not
    interval: 1m
    input_series:
      - { series: 'bloomgate_ingest_unreadable_events_total{instance="a", filter="seen"}', values: 0x4 1x20 }
      - { series: 'bloomgate_ingest_unreadable_events_total{instance="old", filter="seen"}', values: 7x25 }
    alert_rule_test:
      - { eval_time: 4m, alertname: BloomgateIngestUnreadable, exp_alerts: [] }
      - eval_time: 5m
        alertname: BloomgateIngestUnreadable
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, filter: seen }
            exp_annotations:
              summary: The ingest of filter seen on a has skipped events that it cannot read.
              runbook: docs/monitoring.md#bloomgateingestunreadable
      - { eval_time: 22m, alertname: BloomgateIngestUnreadable, exp_alerts: [] }
