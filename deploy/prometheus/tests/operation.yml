rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - name: a dead worker is reported, and a standby that takes over keeps the pipeline owned
    interval: 1m
    input_series:
      - series: up{job="streamer", instance="a"}
        values: 1x4 0x20
      - series: up{job="streamer", instance="b"}
        values: 1x25
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x4 stale
      - series: streamer_shards{job="streamer", instance="b"}
        values: 0x5 1x20
    alert_rule_test:
      - alertname: StreamerWorkerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: streamer, instance: a, severity: warning }
            exp_annotations:
              summary: Worker a does not answer.
              runbook: docs/runbook.md#streamerworkerdown
      - { alertname: StreamerNoOwner, eval_time: 15m, exp_alerts: [] }

  - name: a restart, and a dead target of another program, are no dead worker
    interval: 1m
    input_series:
      - series: up{job="streamer", instance="a"}
        values: 1x4 0x2 1x10
      - series: up{job="postgres", instance="db"}
        values: 0x20
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x4 stale _ _ 1x10
    alert_rule_test:
      - { alertname: StreamerWorkerDown, eval_time: 7m, exp_alerts: [] }
      - { alertname: StreamerWorkerDown, eval_time: 15m, exp_alerts: [] }
      - { alertname: StreamerNoOwner, eval_time: 7m, exp_alerts: [] }
      - { alertname: StreamerNoOwner, eval_time: 15m, exp_alerts: [] }

  - name: a worker that stays unready is reported
    interval: 1m
    input_series:
      - series: streamer_ready{job="streamer", instance="a"}
        values: 1x4 0x20
      - series: streamer_ready{job="streamer", instance="b"}
        values: 1x25
    alert_rule_test:
      - alertname: StreamerWorkerNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: streamer, instance: a, severity: warning }
            exp_annotations:
              summary: Worker a is not ready.
              runbook: docs/runbook.md#streamerworkernotready

  - name: compiling at a start, and standing by, are not unready
    interval: 1m
    input_series:
      - series: streamer_ready{job="streamer", instance="a"}
        values: 0x3 1x20
      - series: streamer_ready{job="streamer", instance="b"}
        values: 1x25
      - series: streamer_shards{job="streamer", instance="b"}
        values: 0x25
    alert_rule_test:
      - { alertname: StreamerWorkerNotReady, eval_time: 3m, exp_alerts: [] }
      - { alertname: StreamerWorkerNotReady, eval_time: 20m, exp_alerts: [] }

  - name: another pipeline's owner does not hide that this one has none
    interval: 1m
    input_series:
      - series: up{job="streamer", instance="a"}
        values: 1x15
      - series: up{job="streamer", instance="b"}
        values: 1x15
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x4 0x10
      - series: streamer_shards{job="streamer", instance="b"}
        values: 0x15
      - series: up{job="streamer-ads", instance="c"}
        values: 1x15
      - series: streamer_shards{job="streamer-ads", instance="c"}
        values: 1x15
    alert_rule_test:
      - alertname: StreamerNoOwner
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: streamer, severity: critical }
            exp_annotations:
              summary: No worker of streamer owns a shard.
              runbook: docs/runbook.md#streamernoowner

  - name: a pipeline whose pods are all gone has no owner
    interval: 1m
    input_series:
      - series: up{job="streamer", instance="a"}
        values: 1x4 stale
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x4 stale
    alert_rule_test:
      - alertname: StreamerNoOwner
        eval_time: 1h
        exp_alerts:
          - exp_labels: { job: streamer, severity: critical }
            exp_annotations:
              summary: No worker of streamer owns a shard.
              runbook: docs/runbook.md#streamernoowner

  - name: a short rebalance is not the lack of an owner
    interval: 1m
    input_series:
      - series: up{job="streamer", instance="a"}
        values: 1x15
      - series: up{job="streamer", instance="b"}
        values: 1x15
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x4 0x10
      - series: streamer_shards{job="streamer", instance="b"}
        values: 0x6 1x8
    alert_rule_test:
      - { alertname: StreamerNoOwner, eval_time: 6m, exp_alerts: [] }
      - { alertname: StreamerNoOwner, eval_time: 10m, exp_alerts: [] }

  - name: reloads that go on are reported with their cause
    interval: 1m
    input_series:
      - series: streamer_reloads_total{job="streamer", instance="a", cause="redis"}
        values: 0+1x30
      - series: streamer_reloads_total{job="streamer", instance="a", cause="kafka"}
        values: 0x30
    alert_rule_test:
      - alertname: StreamerReloading
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: streamer, cause: redis, severity: warning }
            exp_annotations:
              summary: Workers keep reading their shards again (redis).
              runbook: docs/runbook.md#streamerreloading

  - name: one short outage, and a refused commit at each rebalance, are not reloading
    interval: 1m
    input_series:
      - series: streamer_reloads_total{job="streamer", instance="a", cause="redis"}
        values: 0x4 40x30
      - series: streamer_reloads_total{job="streamer", instance="a", cause="refused"}
        values: 0x4 1x9 2x9 3x10
    alert_rule_test:
      - { alertname: StreamerReloading, eval_time: 12m, exp_alerts: [] }
      - { alertname: StreamerReloading, eval_time: 25m, exp_alerts: [] }

  - name: a quick worker does not hide a slow one
    interval: 1m
    input_series:
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="a", model="m", le="2.5"}
        values: 0+2x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="a", model="m", le="5"}
        values: 0+10x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="a", model="m", le="+Inf"}
        values: 0+10x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="b", model="m", le="2.5"}
        values: 0+600x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="b", model="m", le="5"}
        values: 0+600x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="b", model="m", le="+Inf"}
        values: 0+600x30
    alert_rule_test:
      - alertname: StreamerSlowCommits
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: streamer, instance: a, model: m, severity: warning }
            exp_annotations:
              summary: Commits of m are slow on a.
              runbook: docs/runbook.md#streamerslowcommits

  - name: a rare slow commit, and a standby with none, are not slow commits
    interval: 1m
    input_series:
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="a", model="m", le="2.5"}
        values: 0+59x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="a", model="m", le="5"}
        values: 0+60x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="a", model="m", le="+Inf"}
        values: 0+60x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="b", model="m", le="2.5"}
        values: 0x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="b", model="m", le="5"}
        values: 0x30
      - series: streamer_commit_duration_seconds_bucket{job="streamer", instance="b", model="m", le="+Inf"}
        values: 0x30
    alert_rule_test:
      - { alertname: StreamerSlowCommits, eval_time: 25m, exp_alerts: [] }

  - name: an eviction policy is reported once for all workers
    interval: 1m
    input_series:
      - series: streamer_redis_evicting{job="streamer", instance="a"}
        values: 1x10
      - series: streamer_redis_evicting{job="streamer", instance="b"}
        values: 1x10
      - series: streamer_shards{job="streamer", instance="a"}
        values: 3x10
      - series: streamer_shards{job="streamer", instance="b"}
        values: 3x10
    alert_rule_test:
      - alertname: StreamerRedisEvicting
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: streamer, severity: warning }
            exp_annotations:
              summary: Redis may evict the state of streamer.
              runbook: docs/runbook.md#streamerredisevicting

  - name: a standby's old reading of the policy does not count
    interval: 1m
    input_series:
      - series: streamer_redis_evicting{job="streamer", instance="a"}
        values: 0x10
      - series: streamer_redis_evicting{job="streamer", instance="b"}
        values: 1x10
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x10
      - series: streamer_shards{job="streamer", instance="b"}
        values: 0x10
    alert_rule_test:
      - { alertname: StreamerRedisEvicting, eval_time: 10m, exp_alerts: [] }

  - name: a relay that keeps failing is reported, and then what it lost
    interval: 1m
    input_series:
      - series: streamer_relay_failures_total{job="streamer", instance="a", model="m"}
        values: 0+6x30
      - series: streamer_relay_gaps_total{job="streamer", instance="a", model="m"}
        values: 0x24 1x5
    alert_rule_test:
      - alertname: StreamerRelayFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: Changes of m are not reaching Kafka.
              runbook: docs/runbook.md#streamerrelayfailing
      - { alertname: StreamerRelayLostChanges, eval_time: 20m, exp_alerts: [] }
      - alertname: StreamerRelayLostChanges
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: Changes of m were dropped before they were sent.
              runbook: docs/runbook.md#streamerrelaylostchanges

  - name: a relay that fails for a minute, and a restart after an old loss, are not reported
    interval: 1m
    input_series:
      - series: streamer_relay_failures_total{job="streamer", instance="a", model="m"}
        values: 0x4 6x25
      - series: streamer_relay_gaps_total{job="streamer", instance="a", model="m"}
        values: 2x9 0x20
    alert_rule_test:
      - { alertname: StreamerRelayFailing, eval_time: 8m, exp_alerts: [] }
      - { alertname: StreamerRelayFailing, eval_time: 20m, exp_alerts: [] }
      - { alertname: StreamerRelayLostChanges, eval_time: 20m, exp_alerts: [] }

  - name: lag is added up over workers, and not over pipelines
    interval: 1m
    input_series:
      - series: streamer_lag_records{job="streamer", instance="a", source="s"}
        values: 30000+500x30
      - series: streamer_lag_records{job="streamer", instance="b", source="s"}
        values: 30000+500x30
      - series: streamer_lag_records{job="streamer-ads", instance="c", source="s"}
        values: 9000000-100000x30
    alert_rule_test:
      - alertname: StreamerLagGrowing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: streamer, source: s, severity: warning }
            exp_annotations:
              summary: Source s is written faster than it is read.
              runbook: docs/runbook.md#streamerlaggrowing

  - name: a shrinking backlog that changes hands, and a small lag, are not growing lag
    interval: 1m
    input_series:
      - series: streamer_lag_records{job="streamer", instance="a", source="s"}
        values: 9000000-100000x14 stale
      - series: streamer_lag_records{job="streamer", instance="b", source="s"}
        values: _x16 7500000-100000x24
      - series: streamer_lag_records{job="streamer", instance="a", source="small"}
        values: 0+100x40
    alert_rule_test:
      - { alertname: StreamerLagGrowing, eval_time: 20m, exp_alerts: [] }
      - { alertname: StreamerLagGrowing, eval_time: 35m, exp_alerts: [] }

  - name: one worker's clock that stands still holds the watermark back
    interval: 1m
    input_series:
      - series: streamer_clock_timestamp_seconds{job="streamer", instance="a", model="m"}
        values: 0+60x4 240x30
      - series: streamer_clock_timestamp_seconds{job="streamer", instance="b", model="m"}
        values: 0+60x35
    alert_rule_test:
      - alertname: StreamerWatermarkBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: critical }
            exp_annotations:
              summary: Predictions of m are over 10 minutes behind.
              runbook: docs/runbook.md#streamerwatermarkbehind

  - name: an idle feed and a backlog that is being caught up are not behind
    interval: 1m
    input_series:
      - series: streamer_clock_timestamp_seconds{job="streamer", instance="a", model="idle"}
        values: 0+60x35
      - series: streamer_newest_event_timestamp_seconds{job="streamer", instance="a", model="idle"}
        values: 0x35
      - series: streamer_clock_timestamp_seconds{job="streamer", instance="a", model="backlog"}
        values: -900000+6000x35
    alert_rule_test:
      - { alertname: StreamerWatermarkBehind, eval_time: 12m, exp_alerts: [] }
      - { alertname: StreamerWatermarkBehind, eval_time: 30m, exp_alerts: [] }

  - name: an hour without events is reported for that source alone
    interval: 1m
    input_series:
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x70
      - series: streamer_events_total{job="streamer", instance="a", source="s"}
        values: 0+100x4 400x65
      - series: streamer_events_total{job="streamer", instance="a", source="busy"}
        values: 0+100x70
    alert_rule_test:
      - alertname: StreamerNoEvents
        eval_time: 70m
        exp_alerts:
          - exp_labels: { job: streamer, source: s, severity: warning }
            exp_annotations:
              summary: Source s has given no events for an hour.
              runbook: docs/runbook.md#streamernoevents

  - name: a standby, a lull and a pipeline with no owner are not a silent source
    interval: 1m
    input_series:
      - series: streamer_shards{job="streamer", instance="a"}
        values: 1x70
      - series: streamer_shards{job="streamer", instance="b"}
        values: 0x70
      - series: streamer_events_total{job="streamer", instance="a", source="s"}
        values: 0x40 1+1x29
      - series: streamer_events_total{job="streamer", instance="b", source="s"}
        values: 0x70
      - series: streamer_shards{job="streamer-ads", instance="c"}
        values: 0x70
      - series: streamer_events_total{job="streamer-ads", instance="c", source="s"}
        values: 0x70
    alert_rule_test:
      - { alertname: StreamerNoEvents, eval_time: 40m, exp_alerts: [] }
      - { alertname: StreamerNoEvents, eval_time: 70m, exp_alerts: [] }

  - name: refusals are added up over reasons, and count when nothing is taken in
    interval: 1m
    input_series:
      - series: streamer_events_total{job="streamer", instance="a", source="s"}
        values: 0+1000x30
      - series: streamer_rejected_total{job="streamer", instance="a", source="s", reason="too_late"}
        values: 0+8x30
      - series: streamer_rejected_total{job="streamer", instance="a", source="s", reason="empty"}
        values: 0+8x30
      - series: streamer_events_total{job="streamer", instance="a", source="broken"}
        values: 0x30
      - series: streamer_rejected_total{job="streamer", instance="a", source="broken", reason="empty"}
        values: 0+50x30
    alert_rule_test:
      - alertname: StreamerRecordsRejected
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: streamer, source: s, severity: warning }
            exp_annotations:
              summary: Over 1% of the records of s are refused.
              runbook: docs/runbook.md#streamerrecordsrejected
          - exp_labels: { job: streamer, source: broken, severity: warning }
            exp_annotations:
              summary: Over 1% of the records of broken are refused.
              runbook: docs/runbook.md#streamerrecordsrejected

  - name: a small share, a few records and one bad batch are not reported
    interval: 1m
    input_series:
      - series: streamer_events_total{job="streamer", instance="a", source="s"}
        values: 0+100000x30
      - series: streamer_rejected_total{job="streamer", instance="a", source="s", reason="empty"}
        values: 0+50x30
      - series: streamer_events_total{job="streamer", instance="a", source="quiet"}
        values: 0+1x30
      - series: streamer_rejected_total{job="streamer", instance="a", source="quiet", reason="empty"}
        values: 0x4 1x4 2x4 3x15
      - series: streamer_events_total{job="streamer", instance="a", source="batch"}
        values: 0+100x30
      - series: streamer_rejected_total{job="streamer", instance="a", source="batch", reason="empty"}
        values: 0x4 5000x25
    alert_rule_test:
      - { alertname: StreamerRecordsRejected, eval_time: 12m, exp_alerts: [] }
      - { alertname: StreamerRecordsRejected, eval_time: 25m, exp_alerts: [] }

  - name: the fullest shard decides whether keys are near the cap
    interval: 1m
    input_series:
      - series: streamer_max_keys_ratio{job="streamer", instance="a", model="m"}
        values: 0.95x15
      - series: streamer_max_keys_ratio{job="streamer", instance="b", model="m"}
        values: 0.1x15
    alert_rule_test:
      - alertname: StreamerKeysNearCap
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: A shard of m has over 90% of max_keys.
              runbook: docs/runbook.md#streamerkeysnearcap

  - name: workers that are each half full are not near the cap
    interval: 1m
    input_series:
      - series: streamer_max_keys_ratio{job="streamer", instance="a", model="m"}
        values: 0.6x15
      - series: streamer_max_keys_ratio{job="streamer", instance="b", model="m"}
        values: 0.6x15
    alert_rule_test:
      - { alertname: StreamerKeysNearCap, eval_time: 15m, exp_alerts: [] }

  - name: a split key is reported until an hour has passed without another
    interval: 1m
    input_series:
      - series: streamer_split_keys_total{job="streamer", instance="a", model="m"}
        values: 0x4 1x70
      - series: streamer_split_keys_total{job="streamer", instance="b", model="m"}
        values: 0x75
    alert_rule_test:
      - alertname: StreamerSplitKeys
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: Keys of m are on more than one partition.
              runbook: docs/runbook.md#streamersplitkeys
      - { alertname: StreamerSplitKeys, eval_time: 70m, exp_alerts: [] }

  - name: a restart after old split keys is not a new one
    interval: 1m
    input_series:
      - series: streamer_split_keys_total{job="streamer", instance="a", model="m"}
        values: 7x4 0x10
    alert_rule_test:
      - { alertname: StreamerSplitKeys, eval_time: 10m, exp_alerts: [] }

  - name: failed refits are added up over the workers that tried
    interval: 1m
    input_series:
      - series: streamer_refits_total{job="streamer", instance="a", model="m", outcome="failed"}
        values: 0x9 1x19 2x20
      - series: streamer_refits_total{job="streamer", instance="b", model="m", outcome="failed"}
        values: 0x19 1x30
      - series: streamer_refits_total{job="streamer", instance="a", model="m", outcome="published"}
        values: 5x50
      - series: streamer_parameters_pinned{job="streamer", instance="a", model="m"}
        values: 0x50
    alert_rule_test:
      - { alertname: StreamerRefitsFailing, eval_time: 28m, exp_alerts: [] }
      - alertname: StreamerRefitsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: Refits of m keep failing.
              runbook: docs/runbook.md#streamerrefitsfailing

  - name: failures that another worker made good, or that ended in a pin, are not reported
    interval: 1m
    input_series:
      - series: streamer_refits_total{job="streamer", instance="a", model="m", outcome="failed"}
        values: 0+1x4 4x35
      - series: streamer_refits_total{job="streamer", instance="b", model="m", outcome="published"}
        values: 0x5 1x34
      - series: streamer_refits_total{job="streamer", instance="a", model="pinned", outcome="failed"}
        values: 0+1x4 4x35
      - series: streamer_parameters_pinned{job="streamer", instance="a", model="pinned"}
        values: 0x5 1x34
    alert_rule_test:
      - { alertname: StreamerRefitsFailing, eval_time: 30m, exp_alerts: [] }

  - name: an old refit is stale, and so is a first one that never comes
    interval: 1m
    input_series:
      - series: streamer_refit_age_seconds{job="streamer", instance="a", model="m"}
        values: 9000+60x40
      - series: streamer_refit_every_seconds{job="streamer", instance="a", model="m"}
        values: 600x40
      - series: streamer_lateness_seconds_count{job="streamer", instance="a", model="m"}
        values: 0+100x40
      - series: streamer_parameters_pinned{job="streamer", instance="a", model="m"}
        values: 0x40
      - series: streamer_refit_every_seconds{job="streamer", instance="a", model="new"}
        values: 600x40
      - series: streamer_lateness_seconds_count{job="streamer", instance="a", model="new"}
        values: 0+100x40
      - series: streamer_window_held_seconds{job="streamer", instance="a", model="new"}
        values: 9000+60x40
    alert_rule_test:
      - alertname: StreamerRefitStale
        eval_time: 40m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: Model m gets events but no new refit.
              runbook: docs/runbook.md#streamerrefitstale
          - exp_labels: { job: streamer, model: new, severity: warning }
            exp_annotations:
              summary: Model new gets events but no new refit.
              runbook: docs/runbook.md#streamerrefitstale

  - name: a pinned model, an idle feed, daily refits and a backlog are not stale
    interval: 1m
    input_series:
      - series: streamer_refit_age_seconds{job="streamer", instance="a", model="pinned"}
        values: 9000+60x40
      - series: streamer_refit_every_seconds{job="streamer", instance="a", model="pinned"}
        values: 600x40
      - series: streamer_lateness_seconds_count{job="streamer", instance="a", model="pinned"}
        values: 0+100x40
      - series: streamer_parameters_pinned{job="streamer", instance="a", model="pinned"}
        values: 1x40
      - series: streamer_refit_age_seconds{job="streamer", instance="a", model="idle"}
        values: 9000+60x40
      - series: streamer_refit_every_seconds{job="streamer", instance="a", model="idle"}
        values: 600x40
      - series: streamer_lateness_seconds_count{job="streamer", instance="a", model="idle"}
        values: 500x40
      - series: streamer_refit_age_seconds{job="streamer", instance="a", model="daily"}
        values: 9000+60x40
      - series: streamer_refit_every_seconds{job="streamer", instance="a", model="daily"}
        values: 86400x40
      - series: streamer_lateness_seconds_count{job="streamer", instance="a", model="daily"}
        values: 0+100x40
      - series: streamer_window_held_seconds{job="streamer", instance="a", model="daily"}
        values: 604800x40
      - series: streamer_refit_age_seconds{job="streamer", instance="a", model="backlog"}
        values: 9000+60x40
      - series: streamer_refit_every_seconds{job="streamer", instance="a", model="backlog"}
        values: 600x40
      - series: streamer_lateness_seconds_count{job="streamer", instance="a", model="backlog"}
        values: 0+100x40
      - series: streamer_refits_total{job="streamer", instance="b", model="backlog", outcome="published"}
        values: 0+1x40
    alert_rule_test:
      - { alertname: StreamerRefitStale, eval_time: 40m, exp_alerts: [] }

  - name: a warning that lasts is reported with its code
    interval: 1m
    input_series:
      - series: streamer_warnings{job="streamer", instance="a", model="m", code="behind_rule"}
        values: 1x130
    alert_rule_test:
      - alertname: StreamerPredictionsInDoubt
        eval_time: 130m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, code: behind_rule, severity: info }
            exp_annotations:
              summary: The predictions of m carry the warning behind_rule.
              runbook: docs/runbook.md#streamerpredictionsindoubt

  - name: a young feed, and a warning that passes, are not reported
    interval: 1m
    input_series:
      - series: streamer_warnings{job="streamer", instance="a", model="m", code="young_feed"}
        values: 1x130
      - series: streamer_warnings{job="streamer", instance="a", model="m", code="refits_failing"}
        values: 1x30
    alert_rule_test:
      - { alertname: StreamerPredictionsInDoubt, eval_time: 130m, exp_alerts: [] }

  - name: a fit that stays supercritical is reported once for all workers
    interval: 1m
    input_series:
      - series: streamer_branching_ratio{job="streamer", instance="a", model="m"}
        values: 1.05x35
      - series: streamer_branching_ratio{job="streamer", instance="b", model="m"}
        values: 1.05x35
    alert_rule_test:
      - alertname: StreamerSupercritical
        eval_time: 35m
        exp_alerts:
          - exp_labels: { job: streamer, model: m, severity: warning }
            exp_annotations:
              summary: The fit of m implies growth without limit.
              runbook: docs/runbook.md#streamersupercritical

  - name: one supercritical refit, and workers that share a sound fit, are not reported
    interval: 1m
    input_series:
      - series: streamer_branching_ratio{job="streamer", instance="a", model="m"}
        values: 0.8x9 1.1x9 0.8x20
      - series: streamer_branching_ratio{job="streamer", instance="b", model="m"}
        values: 0.8x9 1.1x9 0.8x20
    alert_rule_test:
      - { alertname: StreamerSupercritical, eval_time: 19m, exp_alerts: [] }
      - { alertname: StreamerSupercritical, eval_time: 40m, exp_alerts: [] }
