rule_files: [alerts.yml]
evaluation_interval: 5s

tests:
  - name: one missed scrape is forgiven
    interval: 5s
    input_series:
      - series: 'up{instance="a", job="photonlock"}'
        values: 1 0 1 0x10
      - series: 'up{instance="b", job="other"}'
        values: 0x13
    alert_rule_test:
      - {alertname: PhotonlockDown, eval_time: 5s, exp_alerts: []}
      - alertname: PhotonlockDown
        eval_time: 40s
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, job: photonlock}
            exp_annotations: {summary: "a does not answer."}

  - name: a start may compile
    interval: 5s
    input_series:
      - series: 'photonlock_ready{instance="a"}'
        values: 0x30
      - series: 'photonlock_ready{instance="b"}'
        values: 1x30
    alert_rule_test:
      - {alertname: PhotonlockNotReady, eval_time: 1m, exp_alerts: []}
      - alertname: PhotonlockNotReady
        eval_time: 130s
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a has no fresh estimate."}

  - name: a short fade is not a lost lock
    interval: 5s
    input_series:
      - series: 'photonlock_state{instance="a", state="locked"}'
        values: 1 0 0 1 0x10
      - series: 'photonlock_state{instance="b", state="searching"}'
        values: 0x14
    alert_rule_test:
      - {alertname: PhotonlockLockLost, eval_time: 10s, exp_alerts: []}
      - alertname: PhotonlockLockLost
        eval_time: 45s
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, state: locked}
            exp_annotations: {summary: "a is not locked on the spot."}

  - name: an open loop alerts until it is closed
    interval: 5s
    input_series:
      - series: 'photonlock_loop_fault{instance="a", reason="no_response"}'
        values: 0 1 1 0
    alert_rule_test:
      - {alertname: PhotonlockLoopOpened, eval_time: 15s, exp_alerts: []}
      - alertname: PhotonlockLoopOpened
        eval_time: 5s
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, reason: no_response}
            exp_annotations: {summary: "a opened its loop: no_response."}

  - name: only new failures of the actuator alert
    interval: 5s
    input_series:
      - series: 'photonlock_actuator_failures_total{instance="a"}'
        values: 3x12 4x5
    alert_rule_test:
      - {alertname: PhotonlockActuatorFailing, eval_time: 1m, exp_alerts: []}
      - alertname: PhotonlockActuatorFailing
        eval_time: 70s
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a cannot send commands to its mirror."}

  - name: a mirror alerts while it stays at the end of its range
    interval: 5s
    input_series:
      - series: 'photonlock_at_limit{instance="a"}'
        values: 0 1 0 1 1 1 0
    alert_rule_test:
      - {alertname: PhotonlockAtLimit, eval_time: 5s, exp_alerts: []}
      - {alertname: PhotonlockAtLimit, eval_time: 30s, exp_alerts: []}
      - alertname: PhotonlockAtLimit
        eval_time: 25s
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "The mirror of a is at the end of its range."}

  - name: a job that fails
    interval: 5s
    input_series:
      - series: 'photonlock_learner_jobs_failed_total{instance="a"}'
        values: 0 0 0 1 1
    alert_rule_test:
      - {alertname: PhotonlockLearnerFailing, eval_time: 10s, exp_alerts: []}
      - alertname: PhotonlockLearnerFailing
        eval_time: 20s
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "A search or a fit of a has failed."}

  - name: a silent source
    interval: 5s
    input_series:
      - series: 'photonlock_source_silent_seconds{instance="a"}'
        values: 0+5x6
    alert_rule_test:
      - {alertname: PhotonlockSourceSilent, eval_time: 10s, exp_alerts: []}
      - alertname: PhotonlockSourceSilent
        eval_time: 15s
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a is receiving no events."}

  - name: one shed event alerts, and ordinary drops never do
    interval: 5s
    input_series:
      - series: 'photonlock_events_received_total{instance="a"}'
        values: 0+100000x30
      - series: 'photonlock_events_dropped_total{instance="a", reason="masked"}'
        values: 0+20000x30
      - series: 'photonlock_events_dropped_total{instance="a", reason="filtered"}'
        values: 0+20000x30
      - series: 'photonlock_events_dropped_total{instance="a", reason="duplicate"}'
        values: 0+20000x30
      - series: 'photonlock_events_dropped_total{instance="a", reason="overload"}'
        values: 0x12 1x5
    alert_rule_test:
      - {alertname: PhotonlockEventsDropped, eval_time: 1m, exp_alerts: []}
      - alertname: PhotonlockEventsDropped
        eval_time: 70s
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, reason: overload}
            exp_annotations: {summary: "a is dropping events: overload."}

  - name: bad events alert once they are common
    interval: 5s
    input_series:
      - series: 'photonlock_events_received_total{instance="a"}'
        values: 0+100000x30
      - series: 'photonlock_events_dropped_total{instance="a", reason="out_of_order"}'
        values: 0+1x12 5000+5000x10
    alert_rule_test:
      - {alertname: PhotonlockEventsDropped, eval_time: 1m, exp_alerts: []}
      - alertname: PhotonlockEventsDropped
        eval_time: 90s
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, reason: out_of_order}
            exp_annotations: {summary: "a is dropping events: out_of_order."}

  - name: only new losses alert
    interval: 5s
    input_series:
      - series: 'photonlock_events_lost_total{instance="a"}'
        values: 7x12 9x5
    alert_rule_test:
      - {alertname: PhotonlockEventsLost, eval_time: 1m, exp_alerts: []}
      - alertname: PhotonlockEventsLost
        eval_time: 70s
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Events are being lost on the way to a."}

  - name: latency is judged for each tracker
    interval: 5s
    input_series:
      - series: 'photonlock_latency_seconds_bucket{instance="a", le="0.01"}'
        values: 0+900x30
      - series: 'photonlock_latency_seconds_bucket{instance="a", le="0.025"}'
        values: 0+1000x30
      - series: 'photonlock_latency_seconds_bucket{instance="a", le="+Inf"}'
        values: 0+1000x30
      - series: 'photonlock_latency_seconds_bucket{instance="b", le="0.01"}'
        values: 0+999x30
      - series: 'photonlock_latency_seconds_bucket{instance="b", le="0.025"}'
        values: 0+1000x30
      - series: 'photonlock_latency_seconds_bucket{instance="b", le="+Inf"}'
        values: 0+1000x30
    alert_rule_test:
      - {alertname: PhotonlockLatencyHigh, eval_time: 30s, exp_alerts: []}
      - alertname: PhotonlockLatencyHigh
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Over 1% of events wait more than 10 ms in a."}

  - name: late commands matter only in a closed loop
    interval: 5s
    input_series:
      - series: 'photonlock_command_latency_seconds_bucket{instance="a", le="0.0025"}'
        values: 0+900x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="a", le="0.005"}'
        values: 0+1000x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="a", le="+Inf"}'
        values: 0+1000x30
      - series: 'photonlock_control_mode{instance="a", mode="closed"}'
        values: 1x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="b", le="0.0025"}'
        values: 0+999x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="b", le="0.005"}'
        values: 0+1000x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="b", le="+Inf"}'
        values: 0+1000x30
      - series: 'photonlock_control_mode{instance="b", mode="closed"}'
        values: 1x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="c", le="0.0025"}'
        values: 0+900x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="c", le="0.005"}'
        values: 0+1000x30
      - series: 'photonlock_command_latency_seconds_bucket{instance="c", le="+Inf"}'
        values: 0+1000x30
      - series: 'photonlock_control_mode{instance="c", mode="closed"}'
        values: 0x30
    alert_rule_test:
      - {alertname: PhotonlockCommandsLate, eval_time: 30s, exp_alerts: []}
      - alertname: PhotonlockCommandsLate
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Over 1% of commands leave a more than 2.5 ms after their packet came."}
