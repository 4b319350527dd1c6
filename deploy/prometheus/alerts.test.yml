# promtool test rules deploy/prometheus/alerts.test.yml
# In each test only the units that are expected may fire.
rule_files: [alerts.yml]

tests:
  - name: a daemon that stays down, but not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="softsensor", instance="dead"}', values: 1 0x9 }
      - { series: 'up{job="softsensor", instance="restarted"}', values: 1 1 0 0 0 1x5 }
      - { series: 'up{job="other", instance="dead"}', values: 0x10 }
    alert_rule_test:
      - { alertname: SoftsensorDown, eval_time: 3m }
      - alertname: SoftsensorDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: softsensor, instance: dead }
            exp_annotations: &down
              summary: The daemon does not answer. Do not rely on its last estimates.

  - name: no daemon is scraped at all
    interval: 1m
    alert_rule_test:
      - alertname: SoftsensorDown
        eval_time: 3m
        exp_alerts: [{ exp_labels: { severity: critical, job: softsensor }, exp_annotations: *down }]

  - name: silence is measured in the unit's own periods
    interval: 1m
    input_series:
      - { series: 'softsensor_last_estimate_timestamp_seconds{unit="stuck"}', values: 0x10 }
      - { series: 'softsensor_last_estimate_timestamp_seconds{unit="well"}', values: 0+60x10 }
      - { series: 'softsensor_last_estimate_timestamp_seconds{unit="hourly"}', values: 0x10 }
      - { series: 'softsensor_last_estimate_timestamp_seconds{unit="idle"}', values: 0x10 }
      - { series: 'softsensor_period_seconds{unit="stuck"}', values: 30x10 }
      - { series: 'softsensor_period_seconds{unit="well"}', values: 30x10 }
      - { series: 'softsensor_period_seconds{unit="hourly"}', values: 3600x10 }
      - { series: 'softsensor_period_seconds{unit="idle"}', values: 30x10 }
      - { series: 'softsensor_standby{unit="stuck"}', values: 0x10 }
      - { series: 'softsensor_standby{unit="idle"}', values: 1x10 }
    alert_rule_test:
      - { alertname: SoftsensorSilent, eval_time: 5m }
      - alertname: SoftsensorSilent
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, unit: stuck }
            exp_annotations: { summary: stuck has stopped publishing. Do not rely on its last estimates. }

  - name: bad quality that lasts, and time in standby does not count towards it
    interval: 1m
    input_series:
      - { series: 'softsensor_quality{unit="bad"}', values: 2x10 }
      - { series: 'softsensor_quality{unit="uncertain"}', values: 1x10 }
      - { series: 'softsensor_quality{unit="recovered"}', values: 2x8 0 0 }
      - { series: 'softsensor_quality{unit="idle"}', values: 2x10 }
      - { series: 'softsensor_quality{unit="starting"}', values: 2x10 }
      - { series: 'softsensor_standby{unit="bad"}', values: 0x10 }
      - { series: 'softsensor_standby{unit="idle"}', values: 1x10 }
      - { series: 'softsensor_standby{unit="starting"}', values: 1x8 0 0 }
    alert_rule_test:
      - { alertname: SoftsensorBadQuality, eval_time: 9m }
      - alertname: SoftsensorBadQuality
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, unit: bad }
            exp_annotations: { summary: The estimates of bad are bad. Its page says why. }

  - name: a lost connection pages, but in standby only warns
    interval: 1m
    input_series:
      - { series: 'softsensor_unit_connected{unit="lost"}', values: 0x30 }
      - { series: 'softsensor_unit_connected{unit="back"}', values: 0x3 1x26 }
      - { series: 'softsensor_unit_connected{unit="idle"}', values: 0x30 }
      - { series: 'softsensor_standby{unit="lost"}', values: 0x30 }
      - { series: 'softsensor_standby{unit="idle"}', values: 1x30 }
    alert_rule_test:
      - { alertname: SoftsensorDisconnected, eval_time: 4m }
      - alertname: SoftsensorDisconnected
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, unit: lost }
            exp_annotations: { summary: lost has lost a connection to the plant. Its page says which. }
      - { alertname: SoftsensorBlindInStandby, eval_time: 29m }
      - &blind
        alertname: SoftsensorBlindInStandby
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, unit: idle }
            exp_annotations:
              summary: idle is in standby and gets no usable readings, so it may miss the start-up.

  - name: in standby, one online signal that works is enough
    interval: 1m
    input_series:
      - { series: 'softsensor_standby{unit="idle"}', values: 1x30 }
      - { series: 'softsensor_signal_ok{unit="idle", signal="flow"}', values: 0x30 }
      - { series: 'softsensor_signal_ok{unit="idle", signal="hplc"}', values: 1x30 }
      - { series: 'softsensor_lab_overdue{unit="idle", signal="hplc"}', values: 0x30 }
      - { series: 'softsensor_standby{unit="listening"}', values: 1x30 }
      - { series: 'softsensor_signal_ok{unit="listening", signal="flow"}', values: 1x30 }
      - { series: 'softsensor_signal_ok{unit="listening", signal="probe"}', values: 0x30 }
    alert_rule_test: [*blind]

  - name: drift either way
    interval: 1m
    input_series:
      - { series: 'softsensor_lab_drift_ratio{unit="r101", signal="high"}', values: 3.5x5 }
      - { series: 'softsensor_lab_drift_ratio{unit="r101", signal="low"}', values: -4x5 }
      - { series: 'softsensor_lab_drift_ratio{unit="r101", signal="near"}', values: 2.9x5 }
      - { series: 'softsensor_lab_drift_ratio{unit="idle", signal="high"}', values: 9x5 }
      - { series: 'softsensor_standby{unit="r101"}', values: 0x5 }
      - { series: 'softsensor_standby{unit="idle"}', values: 1x5 }
    alert_rule_test:
      - { alertname: SoftsensorDriftingFromLab, eval_time: 4m }
      - alertname: SoftsensorDriftingFromLab
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, unit: r101, signal: high }
            exp_annotations: { summary: The estimate of r101 is 3.5 standard deviations from high. }
          - exp_labels: { severity: warning, unit: r101, signal: low }
            exp_annotations: { summary: The estimate of r101 is 4.0 standard deviations from low. }

  - name: an overdue lab result
    interval: 1m
    input_series:
      - { series: 'softsensor_lab_overdue{unit="r101", signal="hplc"}', values: 1x30 }
      - { series: 'softsensor_lab_overdue{unit="r101", signal="came"}', values: 1x28 0 0 }
      - { series: 'softsensor_lab_overdue{unit="idle", signal="hplc"}', values: 1x30 }
      - { series: 'softsensor_standby{unit="r101"}', values: 0x30 }
      - { series: 'softsensor_standby{unit="idle"}', values: 1x30 }
    alert_rule_test:
      - { alertname: SoftsensorLabOverdue, eval_time: 29m }
      - alertname: SoftsensorLabOverdue
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, unit: r101, signal: hplc }
            exp_annotations: { summary: r101 is still waiting for a result of hplc. }

  - name: a journal that is down, and for an hour one that was damaged
    interval: 1m
    input_series:
      - { series: 'softsensor_journal_up{state_dir="full"}', values: 1 0x9 1x70 }
      - { series: 'softsensor_journal_up{state_dir="damaged"}', values: 1x80 }
      - { series: 'softsensor_journal_up{state_dir="well"}', values: 1x80 }
      - { series: 'softsensor_journal_failures_total{state_dir="damaged"}', values: 0 1x79 }
      - { series: 'softsensor_journal_failures_total{state_dir="well"}', values: 3x80 }
    alert_rule_test:
      - { alertname: SoftsensorJournalFailing, eval_time: 5m }
      - alertname: SoftsensorJournalFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, state_dir: full }
            exp_annotations:
              summary: The journal in full has failed. Estimation goes on, but the record may have a gap.
          - exp_labels: { severity: warning, state_dir: damaged }
            exp_annotations:
              summary: The journal in damaged has failed. Estimation goes on, but the record may have a gap.
      - { alertname: SoftsensorJournalFailing, eval_time: 65m }

  - name: a config that stays out of force, but not one that is being edited
    interval: 1m
    input_series:
      - { series: 'softsensor_config_in_force{file="refused.toml"}', values: 0x40 }
      - { series: 'softsensor_config_in_force{file="edited.toml"}', values: 0x20 1x20 }
    alert_rule_test:
      - { alertname: SoftsensorConfigNotInForce, eval_time: 29m }
      - alertname: SoftsensorConfigNotInForce
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, file: refused.toml }
            exp_annotations:
              summary: refused.toml is not what runs. It was refused, or has changed without a reload.

  - name: a crash loop, however the scrapes fall, but not one restart
    interval: 1m
    input_series:
      - { series: 'softsensor_process_start_time_seconds{job="softsensor", instance="quick"}', values: 0+60x10 }
      - { series: 'softsensor_process_start_time_seconds{job="softsensor", instance="once"}', values: 0x3 240x6 }
      - { series: 'up{job="softsensor", instance="quick"}', values: 1x10 }
      - { series: 'up{job="softsensor", instance="slow"}', values: 1 0 0 1 0 0 1 0 0 1 0 }
      - { series: 'up{job="softsensor", instance="once"}', values: 1 1 1 0 1x6 }
    alert_rule_test:
      - { alertname: SoftsensorRestarting, eval_time: 3m }
      - { alertname: SoftsensorDown, eval_time: 10m }
      - alertname: SoftsensorRestarting
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: softsensor, instance: quick }
            exp_annotations: &restarting { summary: The daemon restarts again and again. Its log says why. }
          - exp_labels: { severity: critical, job: softsensor, instance: slow }
            exp_annotations: *restarting

  - name: bad nine tenths of the time, but not once for long, now and then, or in standby
    interval: 1m
    input_series:
      - { series: 'softsensor_quality{unit="often"}', values: 2x8 0 2x8 0 2x8 0 2x5 }
      - { series: 'softsensor_quality{unit="once"}', values: 0x4 2x19 1 0x9 }
      - { series: 'softsensor_quality{unit="seldom"}', values: 0x8 2 0x8 2 0x8 2 0x5 }
      - { series: 'softsensor_quality{unit="batches"}', values: 2x8 0 2x8 0 2x7 0x7 }
      - { series: 'softsensor_standby{unit="often"}', values: 0x35 }
      - { series: 'softsensor_standby{unit="once"}', values: 0x35 }
      - { series: 'softsensor_standby{unit="seldom"}', values: 0x35 }
      - { series: 'softsensor_standby{unit="batches"}', values: 1x8 0 1x8 0 1x7 0x7 }
    alert_rule_test:
      - { alertname: SoftsensorOftenBad, eval_time: 20m }
      - { alertname: SoftsensorBadQuality, eval_time: 35m }
      - alertname: SoftsensorOftenBad
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: critical, unit: often }
            exp_annotations: { summary: The estimates of often are bad most of the time. Its page says why. }

  - name: a connection that flaps, and a unit that keeps starting afresh
    interval: 1m
    input_series:
      - { series: 'softsensor_connection_opens_total{connection="flapping"}', values: 1+1x15 }
      - { series: 'softsensor_connection_opens_total{connection="twice"}', values: 40x4 41x4 42x5 }
      - { series: 'softsensor_fresh_starts_total{unit="failing"}', values: 0x3 1x3 2x3 3x3 }
      - { series: 'softsensor_fresh_starts_total{unit="changed"}', values: 0x3 1x11 }
    alert_rule_test:
      - { alertname: SoftsensorFlapping, eval_time: 8m }
      - alertname: SoftsensorFlapping
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, connection: flapping }
            exp_annotations: { summary: The connection to flapping is lost again and again. }
      - { alertname: SoftsensorStartingAfresh, eval_time: 11m }
      - alertname: SoftsensorStartingAfresh
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, unit: failing }
            exp_annotations: { summary: failing starts afresh again and again. The log says why. }

  - name: a report that stays unreadable, but not one that was only unfinished, nor a blank
    interval: 1m
    input_series:
      - { series: 'softsensor_folder_unreadable_files{connection="/hplc"}', values: 0 1x15 }
      - { series: 'softsensor_folder_unreadable_files{connection="/gc"}', values: 0 1x5 0x9 }
      - { series: 'softsensor_connection_dropped_total{connection="/gc", reason="no_readings"}', values: 1+1x15 }
    alert_rule_test:
      - { alertname: SoftsensorUnreadableReport, eval_time: 5m }
      - alertname: SoftsensorUnreadableReport
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, connection: /hplc }
            exp_annotations: { summary: "Files in /hplc cannot be read. The page names them, and says why." }
      - { alertname: SoftsensorDroppingMessages, eval_time: 12m }

  - name: faults of a connection that stand, but not one that passes
    interval: 1m
    input_series:
      - { series: 'softsensor_connection_fault{connection="a", fault="refused"}', values: 0 1x15 }
      - { series: 'softsensor_connection_fault{connection="a", fault="clock"}', values: 0 1x5 0x9 }
      - { series: 'softsensor_connection_fault{connection="b", fault="clock"}', values: 0 1x15 }
    alert_rule_test:
      - { alertname: SoftsensorRefused, eval_time: 5m }
      - { alertname: SoftsensorSourceClock, eval_time: 5m }
      - alertname: SoftsensorRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical, connection: a, fault: refused }
            exp_annotations: { summary: "a refuses what we read or publish. The page names the topic." }
      - alertname: SoftsensorSourceClock
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, connection: b, fault: clock }
            exp_annotations: { summary: "The clock of a source on b is off. The page names it." }

  - name: drops that lose data, the first of a kind too, for half an hour
    interval: 1m
    input_series:
      - { series: 'softsensor_connection_dropped_total{connection="b", reason="session_lost"}', values: _x60 1x60 }
      - { series: 'softsensor_connection_dropped_total{connection="b", reason="too_fast"}', values: 7x59 9x60 }
      - { series: 'softsensor_connection_dropped_total{connection="b", reason="duplicate"}', values: 1+5x120 }
      - { series: 'softsensor_rejected_samples_total{unit="u", signal="s", reason="too_late"}', values: _x60 40x60 }
      - { series: 'softsensor_rejected_samples_total{unit="u", signal="s", reason="spike"}', values: 1+1x120 }
    alert_rule_test:
      - { alertname: SoftsensorDroppingMessages, eval_time: 59m }
      - alertname: SoftsensorDroppingMessages
        eval_time: 66m
        exp_alerts:
          - exp_labels: { severity: warning, connection: b, reason: session_lost }
            exp_annotations: { summary: The connection to b has dropped messages as session_lost. }
          - exp_labels: { severity: warning, connection: b, reason: too_fast }
            exp_annotations: { summary: The connection to b has dropped messages as too_fast. }
      - { alertname: SoftsensorDroppingMessages, eval_time: 95m }
      - alertname: SoftsensorLosingReadings
        eval_time: 66m
        exp_alerts:
          - exp_labels: { severity: warning, unit: u, signal: s, reason: too_late }
            exp_annotations: { summary: u has lost readings of s as too_late. }
      - { alertname: SoftsensorLosingReadings, eval_time: 95m }

  - name: a diagnosis that lasts
    interval: 1m
    input_series:
      - { series: 'softsensor_diagnosis{unit="drifting"}', values: 1x20 }
      - { series: 'softsensor_diagnosis{unit="brief"}', values: 1x9 0x10 }
      - { series: 'softsensor_diagnosis{unit="idle"}', values: 1x20 }
      - { series: 'softsensor_standby{unit="idle"}', values: 1x20 }
    alert_rule_test:
      - { alertname: SoftsensorDiagnosis, eval_time: 14m }
      - alertname: SoftsensorDiagnosis
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, unit: drifting }
            exp_annotations:
              summary: An instrument or the model of drifting is wrong. Its page says which, and what to do.

  - name: an estimate or a forecast outside its limits, unless it is bad or comes back
    interval: 1m
    input_series:
      - { series: 'softsensor_estimate{unit="r1", estimate="high"}', values: 2.5x9 }
      - { series: 'softsensor_estimate{unit="r1", estimate="low"}', values: 0.5x9 }
      - { series: 'softsensor_estimate{unit="r1", estimate="back"}', values: 2.5x3 2x5 }
      - { series: 'softsensor_estimate{unit="r1", estimate="free"}', values: 9x9 }
      - { series: 'softsensor_estimate{unit="r1", estimate="soon"}', values: 2.4x9 }
      - { series: 'softsensor_estimate{unit="r1", estimate="time_left"}', values: 90x9 }
      - { series: 'softsensor_estimate{unit="idle", estimate="high"}', values: 2.5x9 }
      - { series: 'softsensor_estimate{unit="idle", estimate="soon"}', values: 2.4x9 }
      - { series: 'softsensor_high_limit{unit="r1", estimate="high"}', values: 2.2x9 }
      - { series: 'softsensor_low_limit{unit="r1", estimate="low"}', values: 1x9 }
      - { series: 'softsensor_high_limit{unit="r1", estimate="back"}', values: 2.2x9 }
      - { series: 'softsensor_high_limit{unit="r1", estimate="soon"}', values: 2.2x9 }
      - { series: 'softsensor_low_limit{unit="r1", estimate="time_left"}', values: 30x9 }
      - { series: 'softsensor_high_limit{unit="idle", estimate="high"}', values: 2.2x9 }
      - { series: 'softsensor_high_limit{unit="idle", estimate="soon"}', values: 2.2x9 }
      - { series: 'softsensor_forecast_horizon_seconds{unit="r1", estimate="soon"}', values: 1800x9 }
      - { series: 'softsensor_forecast_horizon_seconds{unit="r1", estimate="time_left"}', values: 14400x9 }
      - { series: 'softsensor_forecast_horizon_seconds{unit="idle", estimate="soon"}', values: 1800x9 }
      - { series: 'softsensor_quality{unit="r1"}', values: 0 0 1x7 }
      - { series: 'softsensor_quality{unit="idle"}', values: 2x9 }
    alert_rule_test:
      - { alertname: SoftsensorOffSpec, eval_time: 4m }
      - alertname: SoftsensorOffSpec
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, unit: r1, estimate: high }
            exp_annotations: { summary: "high of r1 is 2.5, outside its limits." }
          - exp_labels: { severity: warning, unit: r1, estimate: low }
            exp_annotations: { summary: "low of r1 is 0.5, outside its limits." }
      - { alertname: SoftsensorHeadingOffSpec, eval_time: 1m }
      - alertname: SoftsensorHeadingOffSpec
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, unit: r1, estimate: soon }
            exp_annotations: { summary: "The forecast soon of r1 is 2.4, outside its limits." }
