# Tests for the alert rules. Run: promtool test rules deploy/prometheus/alerts.test.yml
# In each case, the series named "bad" must fire the alert, and the other series must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="rangefeed", instance="bad"}', values: 1 0 0 0}
      - {series: 'up{job="rangefeed", instance="restarted"}', values: 1 1 0 1}
      - {series: 'up{job="other", instance="other"}', values: 0 0 0 0}
    alert_rule_test:
      - {alertname: RangefeedDown, eval_time: 1m, exp_alerts: []}
      - alertname: RangefeedDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: rangefeed, instance: bad}
            exp_annotations: {summary: "bad does not answer, so its sources are probably being lost."}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_broker_connected{instance="bad"}', values: 1 0 0 1}
      - {series: 'rangefeed_broker_connected{instance="blip"}', values: 1 1 0 1}
    alert_rule_test:
      - {alertname: RangefeedBrokerAway, eval_time: 3m, exp_alerts: []}
      - alertname: RangefeedBrokerAway
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad has no connection to the broker.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_spool_bytes{instance="bad"}', values: 79 81}
      - {series: 'rangefeed_spool_limit_bytes{instance="bad"}', values: 100 100}
      - {series: 'rangefeed_spool_bytes{instance="no_spool"}', values: 0 0}
      - {series: 'rangefeed_spool_limit_bytes{instance="no_spool"}', values: 0 0}
    alert_rule_test:
      - {alertname: RangefeedSpoolFilling, eval_time: 0m, exp_alerts: []}
      - alertname: RangefeedSpoolFilling
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: The spool of bad is over 80% full. At the cap the oldest goes.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_messages_total{source="bad", outcome="outbox_full"}', values: 0 0 1+0x10}
      - {series: 'rangefeed_messages_total{source="good", outcome="delivered"}', values: 0+600x12}
      - {series: 'rangefeed_messages_total{source="good", outcome="superseded"}', values: 0+60x12}
      - {series: 'rangefeed_messages_total{source="good", outcome="spooled"}', values: 0+60x12}
    alert_rule_test:
      - {alertname: RangefeedMessagesLost, eval_time: 10m, exp_alerts: []}
      - alertname: RangefeedMessagesLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, source: bad, outcome: outbox_full}
            exp_annotations: {summary: "Messages of bad are lost: outbox_full."}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_messages_total{instance="bad", source="_service", outcome="spool_damaged"}', values: 7+0x10}
      - {series: 'rangefeed_process_start_time_seconds{instance="bad"}', values: 0+0x10}
      - {series: 'rangefeed_messages_total{instance="old", source="_service", outcome="spool_damaged"}', values: 7+0x10}
      - {series: 'rangefeed_process_start_time_seconds{instance="old"}', values: -9000+0x10}
    alert_rule_test:
      - {alertname: RangefeedMessagesLost, eval_time: 10m, exp_alerts: []}
      - alertname: RangefeedMessagesLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, source: _service, outcome: spool_damaged}
            exp_annotations: {summary: "Messages of _service are lost: spool_damaged."}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_spool_held_messages{instance="bad"}', values: 5+0x5}
      - {series: 'rangefeed_spool_held_messages{instance="blip"}', values: 5 0+0x4}
    alert_rule_test:
      - {alertname: RangefeedSpoolHeld, eval_time: 1m, exp_alerts: []}
      - alertname: RangefeedSpoolHeld
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad keeps spooled messages that cannot go. The log says why.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_instance_clash{instance="bad"}', values: 0 1 1 0}
      - {series: 'rangefeed_instance_clash{instance="replaced"}', values: 0 1 0 0}
    alert_rule_test:
      - {alertname: RangefeedInstanceClash, eval_time: 3m, exp_alerts: []}
      - alertname: RangefeedInstanceClash
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: Another daemon has the name of bad.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_source_receiving{source="bad"}', values: 1 0+0x20}
      - {series: 'rangefeed_source_receiving{source="hangar"}', values: 0+0x21}
      - {series: 'rangefeed_source_receiving{source="flying"}', values: 1+0x21}
    alert_rule_test:
      - {alertname: RangefeedSourceSilent, eval_time: 20m, exp_alerts: []}
      - alertname: RangefeedSourceSilent
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: bad has stopped sending.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_last_frame_timestamp_seconds{source="bad"}', values: 0 60+0x5}
      - {series: 'rangefeed_source_receiving{source="bad"}', values: 1+0x6}
      - {series: 'rangefeed_last_frame_timestamp_seconds{source="good"}', values: 0+60x6}
      - {series: 'rangefeed_source_receiving{source="good"}', values: 1+0x6}
      - {series: 'rangefeed_last_frame_timestamp_seconds{source="video"}', values: 0+0x6}
      - {series: 'rangefeed_source_receiving{source="video"}', values: 1+0x6}
      - {series: 'rangefeed_last_frame_timestamp_seconds{source="landed"}', values: 0 60+0x5}
      - {series: 'rangefeed_source_receiving{source="landed"}', values: 1 1 0+0x4}
    alert_rule_test:
      - {alertname: RangefeedNoFrames, eval_time: 2m, exp_alerts: []}
      - alertname: RangefeedNoFrames
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: "bad is sending, but its range data has stopped."}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_frames_total{source="bad", outcome="complete"}', values: 0+94x6}
      - {series: 'rangefeed_frames_total{source="bad", outcome="incomplete"}', values: 0+2x6}
      - {series: 'rangefeed_frames_total{source="bad", outcome="dropped"}', values: 0+2x6}
      - {series: 'rangefeed_frames_lost_total{source="bad"}', values: 0+2x6}
      - {series: 'rangefeed_faults_total{source="good", reason="deviation"}', values: 0+50x6}
      - {series: 'rangefeed_frames_total{source="good", outcome="complete"}', values: 0+96x6}
      - {series: 'rangefeed_frames_total{source="good", outcome="dropped"}', values: 0+4x6}
      - {series: 'rangefeed_frames_total{source="idle", outcome="dropped"}', values: 0+0x6}
    alert_rule_test:
      - {alertname: RangefeedFramesDamaged, eval_time: 2m, exp_alerts: []}
      - alertname: RangefeedFramesDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: Over 5% of the frames of bad are damaged or lost.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_crc_failures_total{source="bad"}', values: 0+10x8}
      - {series: 'rangefeed_crc_failures_total{source="rare"}', values: 0+1x8}
    alert_rule_test:
      - {alertname: RangefeedCrcFailures, eval_time: 2m, exp_alerts: []}
      - alertname: RangefeedCrcFailures
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: Sets from bad keep failing their CRC.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_kernel_drops_total{source="bad"}', values: 0 0 40+0x10}
      - {series: 'rangefeed_kernel_drops_total{source="long_ago"}', values: 500+0x12}
    alert_rule_test:
      - {alertname: RangefeedKernelDrops, eval_time: 10m, exp_alerts: []}
      - alertname: RangefeedKernelDrops
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: The socket buffer of bad overflows. Raise net.core.rmem_max.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_publish_latency_seconds_bucket{source="bad", le="1.0"}', values: 0+950x9}
      - {series: 'rangefeed_publish_latency_seconds_bucket{source="bad", le="2.5"}', values: 0+1000x9}
      - {series: 'rangefeed_publish_latency_seconds_bucket{source="bad", le="+Inf"}', values: 0+1000x9}
      - {series: 'rangefeed_publish_latency_seconds_bucket{source="good", le="1.0"}', values: 0+995x9}
      - {series: 'rangefeed_publish_latency_seconds_bucket{source="good", le="2.5"}', values: 0+1000x9}
      - {series: 'rangefeed_publish_latency_seconds_bucket{source="good", le="+Inf"}', values: 0+1000x9}
    alert_rule_test:
      - {alertname: RangefeedSlowPublishing, eval_time: 4m, exp_alerts: []}
      - alertname: RangefeedSlowPublishing
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: Over 1% of the messages of bad take more than a second.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_faults_total{source="bad", reason="internal"}', values: 0 0 1 1}
      - {series: 'rangefeed_faults_total{source="good", reason="deviation"}', values: 0+10x3}
    alert_rule_test:
      - {alertname: RangefeedInternalError, eval_time: 1m, exp_alerts: []}
      - alertname: RangefeedInternalError
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, reason: internal}
            exp_annotations: {summary: bad met a bug in rangefeed. The log has the traceback.}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_warnings_total{source="bad", code="centre_mismatch"}', values: 0+600x6}
      - {series: 'rangefeed_warnings_total{source="blip", code="position_jump"}', values: 0 0 3x4}
      - {series: 'rangefeed_warnings_total{source="good", code="no_fix"}', values: 0x6}
    alert_rule_test:
      - {alertname: RangefeedPlacesInDoubt, eval_time: 2m, exp_alerts: []}
      - alertname: RangefeedPlacesInDoubt
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, code: centre_mismatch}
            exp_annotations: {summary: "Places from bad are in doubt: centre_mismatch."}

  - interval: 1m
    input_series:
      - {series: 'rangefeed_link_up{source="bad"}', values: 1 0 0 1}
      - {series: 'rangefeed_link_up{source="blip"}', values: 1 1 0 1}
      - {series: 'rangefeed_config_last_reload_successful{instance="bad"}', values: 1 0 0 1}
      - {series: 'rangefeed_config_last_reload_successful{instance="mended"}', values: 1 0 1 1}
    alert_rule_test:
      - {alertname: RangefeedLinkDown, eval_time: 3m, exp_alerts: []}
      - alertname: RangefeedLinkDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: info, source: bad}
            exp_annotations: {summary: The link of bad is down. Its status says why.}
      - {alertname: RangefeedReloadFailed, eval_time: 3m, exp_alerts: []}
      - alertname: RangefeedReloadFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad refused its new configuration. The log says why.}
