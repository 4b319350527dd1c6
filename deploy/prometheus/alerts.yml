# docs/reference/alerts.md says what to do for each. Send `critical` to whoever is on call; `warning` can wait for the day.
groups:
  - name: softsensor
    rules:
      - alert: SoftsensorDown
        expr: up{job="softsensor"} == 0 or absent(up{job="softsensor"})
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The daemon does not answer. Do not rely on its last estimates.

      - alert: SoftsensorSilent
        expr: >-
          time() - softsensor_last_estimate_timestamp_seconds > 3 * softsensor_period_seconds + 60
          unless softsensor_standby == 1
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.unit }} has stopped publishing. Do not rely on its last estimates."

      - alert: SoftsensorBadQuality
        expr: softsensor_quality == 2 unless softsensor_standby == 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The estimates of {{ $labels.unit }} are bad. Its page says why."

      - alert: SoftsensorDisconnected
        expr: softsensor_unit_connected == 0 unless softsensor_standby == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.unit }} has lost a connection to the plant. Its page says which."

      # Standby is judged by the last readings, so a unit that hears nothing would stay in it after the plant starts.
      - alert: SoftsensorBlindInStandby
        expr: >-
          softsensor_standby == 1 and (
            softsensor_unit_connected == 0
            or max without (signal) (softsensor_signal_ok unless softsensor_lab_overdue) == 0
          )
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} is in standby and gets no usable readings, so it may miss the start-up."

      - alert: SoftsensorDiagnosis
        expr: softsensor_diagnosis == 1 unless softsensor_standby == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "An instrument or the model of {{ $labels.unit }} is wrong. Its page says which, and what to do."

      # An uncertain estimate counts, since it is often an upset that makes it so.
      - alert: SoftsensorOffSpec
        expr: >-
          (softsensor_estimate < softsensor_low_limit or softsensor_estimate > softsensor_high_limit)
          unless softsensor_forecast_horizon_seconds
          and ignoring (estimate) softsensor_quality < 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.estimate }} of {{ $labels.unit }} is {{ $value | printf "%.4g" }}, outside its limits.'

      - alert: SoftsensorHeadingOffSpec
        expr: >-
          (softsensor_estimate < softsensor_low_limit or softsensor_estimate > softsensor_high_limit)
          and softsensor_forecast_horizon_seconds
          and ignoring (estimate) softsensor_quality < 2
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: >-
            The forecast {{ $labels.estimate }} of {{ $labels.unit }} is {{ $value | printf "%.4g" }},
            outside its limits.

      - alert: SoftsensorDriftingFromLab
        expr: abs(softsensor_lab_drift_ratio) > 3 unless ignoring (signal) softsensor_standby == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            The estimate of {{ $labels.unit }} is {{ $value | printf "%.1f" }} standard deviations
            from {{ $labels.signal }}.

      # The wait gives the lab time for its first result after standby.
      - alert: SoftsensorLabOverdue
        expr: softsensor_lab_overdue == 1 unless ignoring (signal) softsensor_standby == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} is still waiting for a result of {{ $labels.signal }}."

      # A damaged journal is replaced at once, so only the counter shows it.
      - alert: SoftsensorJournalFailing
        expr: softsensor_journal_up == 0 or increase(softsensor_journal_failures_total[1h]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The journal in {{ $labels.state_dir }} has failed. Estimation goes on, but the record may have a gap."

      - alert: SoftsensorConfigNotInForce
        expr: softsensor_config_in_force == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.file }} is not what runs. It was refused, or has changed without a reload."

      # The next three catch faults that come and go, and so never last as long as the alerts above wait.
      - alert: SoftsensorRestarting
        expr: >-
          changes(softsensor_process_start_time_seconds[30m]) >= 3
          or changes(up{job="softsensor"}[30m]) >= 6
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The daemon restarts again and again. Its log says why.

      # Bad outside standby for over half of the last 120 steps, and in more than one stretch.
      - alert: SoftsensorOftenBad
        expr: >-
          sum_over_time(((softsensor_quality == bool 2) * (1 - softsensor_standby))[30m:15s]) > 60
          and changes((softsensor_quality == bool 2)[30m:15s]) >= 3
          unless softsensor_standby == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The estimates of {{ $labels.unit }} are bad most of the time. Its page says why."

      - alert: SoftsensorFlapping
        expr: increase(softsensor_connection_opens_total[30m]) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The connection to {{ $labels.connection }} is lost again and again."

      - alert: SoftsensorStartingAfresh
        expr: increase(softsensor_fresh_starts_total[1h]) > 2.5
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} starts afresh again and again. The log says why."

      - alert: SoftsensorRefused
        expr: softsensor_connection_fault{fault="refused"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.connection }} refuses what we read or publish. The page names the topic."

      - alert: SoftsensorSourceClock
        expr: softsensor_connection_fault{fault="clock"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The clock of a source on {{ $labels.connection }} is off. The page names it."

      - alert: SoftsensorUnreadableReport
        expr: softsensor_folder_unreadable_files > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Files in {{ $labels.connection }} cannot be read. The page names them, and says why."

      # A reason's series begins at 1, where increase() sees nothing. So a new series counts too.
      - alert: SoftsensorDroppingMessages
        expr: >-
          increase(softsensor_connection_dropped_total{reason!~"duplicate|unmatched|unknown_age|no_readings"}[30m]) > 0
          or (
            softsensor_connection_dropped_total{reason!~"duplicate|unmatched|unknown_age|no_readings"} > 0
            unless last_over_time(softsensor_connection_dropped_total[1h] offset 30m)
          )
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The connection to {{ $labels.connection }} has dropped messages as {{ $labels.reason }}."

      - alert: SoftsensorLosingReadings
        expr: >-
          increase(softsensor_rejected_samples_total{reason=~"too_late|from_the_future|no_time|queue_full|internal_error"}[30m]) > 0
          or (
            softsensor_rejected_samples_total{reason=~"too_late|from_the_future|no_time|queue_full|internal_error"} > 0
            unless last_over_time(softsensor_rejected_samples_total[1h] offset 30m)
          )
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} has lost readings of {{ $labels.signal }} as {{ $labels.reason }}."
