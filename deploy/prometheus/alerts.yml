groups:
  - name: photonlock
    rules:
      - alert: PhotonlockDown
        expr: up{job="photonlock"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # Long enough for a start that has to compile its kernels.
      - alert: PhotonlockNotReady
        expr: photonlock_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no fresh estimate."

      - alert: PhotonlockLockLost
        expr: photonlock_state{state="locked"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not locked on the spot."

      - alert: PhotonlockLoopOpened
        expr: photonlock_loop_fault == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} opened its loop: {{ $labels.reason }}."

      - alert: PhotonlockActuatorFailing
        expr: increase(photonlock_actuator_failures_total[1m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send commands to its mirror."

      # A knock may touch the end of the range for a moment.
      - alert: PhotonlockAtLimit
        expr: photonlock_at_limit == 1
        for: 10s
        labels: {severity: warning}
        annotations:
          summary: "The mirror of {{ $labels.instance }} is at the end of its range."

      - alert: PhotonlockLearnerFailing
        expr: increase(photonlock_learner_jobs_failed_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A search or a fit of {{ $labels.instance }} has failed."

      - alert: PhotonlockSourceSilent
        expr: photonlock_source_silent_seconds > 10
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is receiving no events."

      # A healthy detector has a few stray events, but any that are shed mean overload.
      - alert: PhotonlockEventsDropped
        expr: |
          increase(photonlock_events_dropped_total{reason=~"overload|ring_full"}[1m]) > 0
          or
          increase(photonlock_events_dropped_total{reason!~"masked|filtered|duplicate"}[1m])
            > ignoring (reason) group_left () 0.001 * increase(photonlock_events_received_total[1m])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is dropping events: {{ $labels.reason }}."

      - alert: PhotonlockEventsLost
        expr: increase(photonlock_events_lost_total[1m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Events are being lost on the way to {{ $labels.instance }}."

      - alert: PhotonlockLatencyHigh
        expr: histogram_quantile(0.99, rate(photonlock_latency_seconds_bucket[1m])) > 0.01
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of events wait more than 10 ms in {{ $labels.instance }}."

      - alert: PhotonlockCommandsLate
        expr: >-
          histogram_quantile(0.99, rate(photonlock_command_latency_seconds_bucket[1m])) > 0.0025
          and on (instance) photonlock_control_mode{mode="closed"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of commands leave {{ $labels.instance }} more than 2.5 ms after their packet came."
