# docs/guides/troubleshoot.md explains what to do about each alert. alerts.test.yml tests them.
groups:
  - name: rangefeed
    rules:
      - alert: RangefeedDown
        expr: up{job="rangefeed"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its sources are probably being lost."

      - alert: RangefeedBrokerAway
        expr: rangefeed_broker_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no connection to the broker."

      - alert: RangefeedSpoolFilling
        expr: rangefeed_spool_bytes / (rangefeed_spool_limit_bytes > 0) > 0.8
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.instance }} is over 80% full. At the cap the oldest goes."

      - alert: RangefeedSpoolHeld
        expr: max_over_time(rangefeed_spool_held_messages[1m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps spooled messages that cannot go. The log says why."

      - alert: RangefeedInstanceClash
        expr: rangefeed_instance_clash == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Another daemon has the name of {{ $labels.instance }}."

      # The daemon finds corrupt spool files before the first scrape, where increase() cannot see
      # them. So in the daemon's first five minutes, any count above zero fires the alert.
      - alert: RangefeedMessagesLost
        expr: >
          increase(rangefeed_messages_total{outcome!~"delivered|superseded|spooled"}[5m]) > 0
          or rangefeed_messages_total{outcome!~"delivered|superseded|spooled"} > 0
          and on (job, instance) time() - rangefeed_process_start_time_seconds < 300
        labels: {severity: critical}
        annotations:
          summary: "Messages of {{ $labels.source }} are lost: {{ $labels.outcome }}."

      # Fires only for a source that was sending recently, so a parked aircraft raises no alert.
      - alert: RangefeedSourceSilent
        expr: rangefeed_source_receiving == 0 and max_over_time(rangefeed_source_receiving[15m]) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} has stopped sending."

      - alert: RangefeedReloadFailed
        expr: rangefeed_config_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration. The log says why."

      # The severity is only info, because the link to a parked aircraft is also down.
      - alert: RangefeedLinkDown
        expr: rangefeed_link_up == 0
        for: 1m
        labels: {severity: info}
        annotations:
          summary: "The link of {{ $labels.source }} is down. Its status says why."

      # Fires only for a source that has sent range data, because some sources carry only video.
      - alert: RangefeedNoFrames
        expr: >
          time() - (rangefeed_last_frame_timestamp_seconds > 0) > 60
          and rangefeed_source_receiving == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} is sending, but its range data has stopped."

      - alert: RangefeedFramesDamaged
        expr: >
          sum without (outcome) (
            rate(rangefeed_frames_total{outcome!="complete"}[5m])
            or rate(rangefeed_frames_lost_total[5m])
          ) / sum without (outcome) (
            rate(rangefeed_frames_total[5m])
            or rate(rangefeed_frames_lost_total[5m])
          ) > 0.05
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the frames of {{ $labels.source }} are damaged or lost."

      - alert: RangefeedCrcFailures
        expr: rate(rangefeed_crc_failures_total[5m]) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Sets from {{ $labels.source }} keep failing their CRC."

      - alert: RangefeedKernelDrops
        expr: increase(rangefeed_kernel_drops_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The socket buffer of {{ $labels.source }} overflows. Raise net.core.rmem_max."

      - alert: RangefeedSlowPublishing
        expr: histogram_quantile(0.99, rate(rangefeed_publish_latency_seconds_bucket[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the messages of {{ $labels.source }} take more than a second."

      - alert: RangefeedInternalError
        expr: increase(rangefeed_faults_total{reason="internal"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} met a bug in rangefeed. The log has the traceback."

      - alert: RangefeedPlacesInDoubt
        expr: rate(rangefeed_warnings_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Places from {{ $labels.source }} are in doubt: {{ $labels.code }}."
