groups:
  - name: caei
    rules:
      - alert: CaeiNoLeader
        expr: absent(caei_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No caei controller is leading, so no waiting pod can start.
          description: Check that the controller's pods run and are ready, and that Prometheus scrapes them. Running pods are not affected.
          runbook: docs/runbook.md#caeinoleader
          runbook_url: docs/runbook.md#caeinoleader
      - alert: CaeiRoundsStalled
        expr: time() - caei_last_round_timestamp_seconds > 120 and caei_leader == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: caei has decided nothing for minutes, so no waiting pod can start.
          description: Look for `watch failed` in the leader's log. If there is none, restart the leader.
          runbook: docs/runbook.md#caeiroundsstalled
          runbook_url: docs/runbook.md#caeiroundsstalled
      - alert: CaeiRoundsFallingBack
        expr: sum(increase(caei_fallbacks_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: caei could not work out prices, and started the cheapest jobs first.
          description: Jobs still start, and no node is overcommitted. It is a bug, so report the traceback under `market set aside` in the log.
          runbook: docs/runbook.md#caeiroundsfallingback
          runbook_url: docs/runbook.md#caeiroundsfallingback
      - alert: CaeiInternalErrors
        expr: sum(increase(caei_round_errors_total[15m])) > 0 or sum(increase(caei_worker_errors_total[15m])) > 0 or sum(increase(caei_faults_total{phase!="market"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: caei ran into a bug, and worked around it.
          description: One job may be delayed. Report the traceback in the log.
          runbook: docs/runbook.md#caeiinternalerrors
          runbook_url: docs/runbook.md#caeiinternalerrors
      - alert: CaeiWritesFailing
        expr: sum by (write) (rate(caei_write_failures_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: caei's {{ $labels.write }} writes keep failing.
          description: The log quotes the API server's answer. The usual causes are a missing right, or another admission policy.
          runbook: docs/runbook.md#caeiwritesfailing
          runbook_url: docs/runbook.md#caeiwritesfailing
      - alert: CaeiPodsUnschedulable
        expr: max(caei_pods_unschedulable) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: kube-scheduler finds no node for pods that caei admitted.
          description: Run `kubectl caei queue -A` for the pods and kube-scheduler's reason.
          runbook: docs/runbook.md#caeipodsunschedulable
          runbook_url: docs/runbook.md#caeipodsunschedulable
      - alert: CaeiJobWaitingTooLong
        expr: time() - min(caei_oldest_waiting_timestamp_seconds > 0) > 12 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A job has waited for more than 12 hours.
          description: Find it with `kubectl caei queue -A`, and ask `kubectl caei why`.
          runbook: docs/runbook.md#caeijobwaitingtoolong
          runbook_url: docs/runbook.md#caeijobwaitingtoolong
      - alert: CaeiGuaranteesScaled
        expr: max(caei_guarantees_scaled) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The guarantees add up to more than the ready nodes have, so caei has scaled them down.
          description: Run `kubectl caei usage` to see whose. Bring nodes back, or lower the guarantees.
          runbook: docs/runbook.md#caeiguaranteesscaled
          runbook_url: docs/runbook.md#caeiguaranteesscaled
      - alert: CaeiGangsNotReady
        expr: max(caei_gangs_not_ready) > 0 or sum(increase(caei_ready_timeouts_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A gang has held its room for too long without becoming ready.
          description: The GangNotReady Events name its pods and their nodes. Look at the image, the readiness probe and those nodes.
          runbook: docs/runbook.md#caeigangsnotready
          runbook_url: docs/runbook.md#caeigangsnotready
