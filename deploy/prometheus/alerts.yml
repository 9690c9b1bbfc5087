groups:
  - name: unskew-guarantee
    rules:
      - alert: UnskewBypassed
        expr: increase(unskew_bypassing_writers_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Writers bypass {{ $labels.instance }}, so the guarantee does not cover them. Its log names them.

      - alert: UnskewAnomaliesCommitted
        expr: sum by (job, instance) (increase(unskew_anomalies_total{evidence!="undecided"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} observes transactions that are not serializable. See its conflict page."

      - alert: UnskewRulesNotReloaded
        expr: unskew_rules_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The rule file of {{ $labels.instance }} is broken. Older rules are in force, and a restart would fail.

      - alert: UnskewRuleBarsTable
        expr: unskew_rule_faults > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A rule no longer fits its table, so {{ $labels.instance }} refuses writes to it. Run unskew rules check.

      - alert: UnskewDaemonIdle
        expr: unskew_idle_daemons > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A daemon of {{ $labels.instance }} guards no table. Run unskew rules check.

  - name: unskew-service
    rules:
      - alert: UnskewDown
        expr: up{job="unskew"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # A standby is not ready by design, so this looks at the job as a whole.
      - alert: UnskewNoneReady
        expr: max by (job) (unskew_state{state="ready"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No proxy admits clients. /readyz says why.

      - alert: UnskewClientsSeeAborts
        expr: |
          sum by (job, instance) (rate(unskew_aborts_total{visibility="visible", reason!="other"}[5m]))
            / (
              sum by (job, instance) (rate(unskew_aborts_total{visibility="visible", reason!="other"}[5m]))
              + sum by (job, instance) (rate(unskew_commits_total[5m]))
            ) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of transactions through {{ $labels.instance }} fail on a conflict."

      - alert: UnskewOldTransaction
        expr: unskew_oldest_transaction_age_seconds > 600
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: A transaction open for over 10 minutes makes {{ $labels.instance }} retain all that came after it.

      - alert: UnskewMemoryNearBudget
        expr: unskew_memory_used_bytes / unskew_memory_budget_bytes > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near its memory budget, beyond which needless aborts rise."

      - alert: UnskewConnectionLimit
        expr: increase(unskew_connections_refused_total{reason="too_many"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} turns clients away at max-connections."

      - alert: UnskewConflictLogDropping
        expr: increase(unskew_conflict_log_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The conflict log of {{ $labels.instance }} is losing entries. Its disk is full or slow.
