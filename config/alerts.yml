# Prometheus alert rules. The limits on frequency and voltage are starting points: use your grid's.
groups:
  - name: pmu-instrument
    rules:
      - alert: PmuUnreachable
        expr: up{job="pmu"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: PmuSourceDown
        expr: pmu_source_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gets no samples; /healthz says why"

      - alert: PmuUnhealthy
        expr: pmu_healthy == 0 unless pmu_source_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not measuring all that it should; /healthz says why"

      - alert: PmuTimeUnlocked
        expr: pmu_time_locked == 0 unless pmu_source_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The time of {{ $labels.instance }} is not locked, so its angles are in doubt"

      - alert: PmuFramesLate
        expr: rate(pmu_stream_frames_late_total[5m]) / rate(pmu_stream_frames_total[5m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1 % of the frames of stream {{ $labels.idcode }} miss the class's latency"

      - alert: PmuFramesDropped
        expr: increase(pmu_stream_frames_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Stream {{ $labels.idcode }} has lost frames to a gap in the samples"

      - alert: PmuClientMissesFrames
        expr: increase(pmu_c37118_frames_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A C37.118 client of {{ $labels.instance }} misses frames; the log says which"

      - alert: PmuHistoryStopped
        expr: pmu_history_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot record its history; the log says why"

      - alert: PmuHistoryDamaged
        expr: pmu_incidents_total{kind="history_damaged"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has met damage in its history; the log says where"

      - alert: PmuHistoryDiskFull
        expr: increase(pmu_incidents_total{kind="history_full"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, so its oldest values go early"

      - alert: PmuIncident
        expr: increase(pmu_incidents_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has had {{ $labels.kind }}; the log says more"

      - alert: PmuReloadRefused
        expr: pmu_reload_refused == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file, and would not start on it"

  - name: pmu-grid
    rules:
      - alert: PmuFrequencyOutOfRange
        expr: abs(pmu_frequency_hertz - pmu_nominal_frequency_hertz) > 0.2
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "The frequency at {{ $labels.instance }} is over 0.2 Hz from nominal"

      - alert: PmuLowDamping
        expr: pmu_modes_low_damping == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} sees a poorly damped oscillation"

      - alert: PmuVoltageOutOfRange
        expr: abs(pmu_rms_volts / pmu_nominal_volts - 1) > 0.1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} is over 10 % from nominal"
