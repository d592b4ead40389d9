groups:
  - name: caei
    rules:
      - alert: CaeiNoLeader
        expr: absent(caei_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No caei controller is leading, so no gated pod is admitted.
          runbook: docs/runbook.md#caeinoleader
      - alert: CaeiRoundsStalled
        expr: time() - caei_last_round_timestamp_seconds > 120 and caei_leader == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The caei leader has stopped finishing rounds.
          runbook: docs/runbook.md#caeiroundsstalled
      - alert: CaeiRoundsFallingBack
        expr: sum(increase(caei_fallbacks_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: caei has set the market aside, and admitted the cheapest jobs first.
          runbook: docs/runbook.md#caeiroundsfallingback
      - alert: CaeiInternalErrors
        expr: sum(increase(caei_round_errors_total[15m])) > 0 or sum(increase(caei_worker_errors_total[15m])) > 0 or sum(increase(caei_faults_total{phase!="market"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: caei has logged an exception that it did not expect.
          runbook: docs/runbook.md#caeiinternalerrors
      - alert: CaeiWritesFailing
        expr: sum by (write) (rate(caei_write_failures_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: caei's {{ $labels.write }} writes keep failing.
          runbook: docs/runbook.md#caeiwritesfailing
      - alert: CaeiPodsUnschedulable
        expr: max(caei_pods_unschedulable) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Pods that caei admitted cannot be bound.
          runbook: docs/runbook.md#caeipodsunschedulable
      - alert: CaeiJobWaitingTooLong
        expr: time() - min(caei_oldest_waiting_timestamp_seconds > 0) > 12 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A job has waited for more than 12 hours.
          runbook: docs/runbook.md#caeijobwaitingtoolong
      - alert: CaeiGuaranteesScaled
        expr: max(caei_guarantees_scaled) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The ready nodes cannot meet all guarantees, so caei has scaled them down.
          runbook: docs/runbook.md#caeiguaranteesscaled
      - alert: CaeiGangsNotReady
        expr: max(caei_gangs_not_ready) > 0 or sum(increase(caei_ready_timeouts_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A gang has held its room for too long without becoming ready.
          runbook: docs/runbook.md#caeigangsnotready
