# For `promtool test rules`. Each case has a series that must alert, and one that must not.
rule_files: [../config/alerts.yml]
evaluation_interval: 10s
tests:
  - name: a source that is down raises one alert, and lost time waits a minute
    interval: 10s
    input_series:
      - {series: 'up{job="pmu", instance="gone"}', values: 0x20}
      - {series: 'up{job="other", instance="gone"}', values: 0x20}
      - {series: 'pmu_source_up{instance="down"}', values: 0x20}
      - {series: 'pmu_healthy{instance="down"}', values: 0x20}
      - {series: 'pmu_time_locked{instance="down"}', values: 0x20}
      - {series: 'pmu_source_up{instance="ill"}', values: 1 0 0 1x17}
      - {series: 'pmu_healthy{instance="ill"}', values: 1x2 0x17}
      - {series: 'pmu_time_locked{instance="ill"}', values: 1x2 0x17}
      - {series: 'pmu_reload_refused{instance="ill"}', values: 1x20}
      - {series: 'pmu_reload_refused{instance="down"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 80s, alertname: PmuTimeUnlocked, exp_alerts: []}
      - eval_time: 2m
        alertname: PmuTimeUnlocked
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "The time of ill is not locked, so its angles are in doubt"
      - eval_time: 40s
        alertname: PmuSourceDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: down}
            exp_annotations:
              summary: "down gets no samples; /healthz says why"
      - eval_time: 2m
        alertname: PmuUnhealthy
        exp_alerts:
          - exp_labels: {severity: critical, instance: ill}
            exp_annotations:
              summary: "ill is not measuring all that it should; /healthz says why"
      - eval_time: 2m
        alertname: PmuUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, instance: gone, job: pmu}
            exp_annotations:
              summary: "gone does not answer"
      - eval_time: 0s
        alertname: PmuReloadRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "ill refused its configuration file, and would not start on it"

  - name: frames late or dropped
    interval: 1m
    input_series:
      - {series: 'pmu_stream_frames_total{idcode="1"}', values: 0+3600x20}
      - {series: 'pmu_stream_frames_total{idcode="2"}', values: 0+3600x20}
      - {series: 'pmu_stream_frames_late_total{idcode="1"}', values: 0+40x20}
      - {series: 'pmu_stream_frames_late_total{idcode="2"}', values: 0+30x20}
      - {series: 'pmu_stream_frames_dropped_total{idcode="1"}', values: 0x8 1x11}
      - {series: 'pmu_stream_frames_dropped_total{idcode="2"}', values: 7x8 0x11} # a restart
      - {series: 'pmu_c37118_frames_dropped_total{instance="a"}', values: 0+5x20}
      - {series: 'pmu_c37118_frames_dropped_total{instance="b"}', values: 9x20}
      - {series: 'pmu_incidents_total{instance="a", kind="worker_hung"}', values: 0x8 1x11}
      - {series: 'pmu_incidents_total{instance="a", kind="http_slow"}', values: 3x20}
    alert_rule_test:
      - {eval_time: 15m, alertname: PmuFramesDropped, exp_alerts: []}
      - eval_time: 10m
        alertname: PmuFramesDropped
        exp_alerts:
          - exp_labels: {severity: warning, idcode: "1"}
            exp_annotations:
              summary: "Stream 1 has lost frames to a gap in the samples"
      - eval_time: 10m
        alertname: PmuFramesLate
        exp_alerts:
          - exp_labels: {severity: warning, idcode: "1"}
            exp_annotations:
              summary: "Over 1 % of the frames of stream 1 miss the class's latency"
      - eval_time: 10m
        alertname: PmuClientMissesFrames
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "A C37.118 client of a misses frames; the log says which"
      - eval_time: 10m
        alertname: PmuIncident
        exp_alerts:
          - exp_labels: {severity: info, instance: a, kind: worker_hung}
            exp_annotations:
              summary: "a has had worker_hung; the log says more"

  - name: frequency and voltage, each against its own nominal value
    interval: 10s
    input_series:
      - {series: 'pmu_nominal_frequency_hertz{instance="eu"}', values: 50x20}
      - {series: 'pmu_nominal_frequency_hertz{instance="us"}', values: 60x20}
      - {series: 'pmu_frequency_hertz{instance="eu"}', values: 49.79x5 stale}
      - {series: 'pmu_frequency_hertz{instance="us"}', values: 60.19x20}
      - {series: 'pmu_nominal_volts{channel="VA"}', values: 230x20}
      - {series: 'pmu_nominal_volts{channel="VAB"}', values: 400x20}
      - {series: 'pmu_rms_volts{channel="VA"}', values: 206x5 254x14}
      - {series: 'pmu_rms_volts{channel="VAB"}', values: 439x20}
      - {series: 'pmu_rms_volts{channel="VN"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 20s, alertname: PmuFrequencyOutOfRange, exp_alerts: []}
      - {eval_time: 70s, alertname: PmuFrequencyOutOfRange, exp_alerts: []}
      - eval_time: 40s
        alertname: PmuFrequencyOutOfRange
        exp_alerts:
          - exp_labels: {severity: warning, instance: eu}
            exp_annotations:
              summary: "The frequency at eu is over 0.2 Hz from nominal"
      - eval_time: 70s
        alertname: PmuVoltageOutOfRange
        exp_alerts:
          - exp_labels: {severity: warning, channel: VA}
            exp_annotations:
              summary: "VA is over 10 % from nominal"

  - name: low damping that lasts
    interval: 10s
    input_series:
      - {series: 'pmu_modes_low_damping{instance="brief"}', values: 0 1 1 0x10}
      - {series: 'pmu_modes_low_damping{instance="lasting"}', values: 0 1x12}
    alert_rule_test:
      - eval_time: 50s
        alertname: PmuLowDamping
        exp_alerts:
          - exp_labels: {severity: critical, instance: lasting}
            exp_annotations:
              summary: "lasting sees a poorly damped oscillation"

  - name: a disk that stays full
    interval: 30s
    input_series:
      - {series: 'pmu_history_up{instance="brief"}', values: 1 0 1x10}
      - {series: 'pmu_history_up{instance="lasting"}', values: 1 0x10}
    alert_rule_test:
      - eval_time: 2m
        alertname: PmuHistoryStopped
        exp_alerts:
          - exp_labels: {severity: critical, instance: lasting}
            exp_annotations:
              summary: "lasting cannot record its history; the log says why"

  - name: damage that was met at the start, and a disk that has filled
    interval: 30s
    input_series:
      - {series: 'pmu_incidents_total{instance="a", kind="history_damaged"}', values: 1x10}
      - {series: 'pmu_incidents_total{instance="a", kind="history_full"}', values: 3x10}
      - {series: 'pmu_incidents_total{instance="b", kind="history_damaged"}', values: 0x10}
      - {series: 'pmu_incidents_total{instance="b", kind="history_full"}', values: 0+1x10}
    alert_rule_test:
      - eval_time: 2m
        alertname: PmuHistoryDamaged
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, kind: history_damaged}
            exp_annotations:
              summary: "a has met damage in its history; the log says where"
      - eval_time: 2m
        alertname: PmuHistoryDiskFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, kind: history_full}
            exp_annotations:
              summary: "The disk of b is full, so its oldest values go early"
