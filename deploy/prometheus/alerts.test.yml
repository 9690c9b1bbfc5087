# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a bypassing writer
    interval: 1m
    input_series:
      - { series: 'unskew_bypassing_writers_total{job="unskew", instance="a"}', values: 0x10 1x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: UnskewBypassed, exp_alerts: [] }
      - eval_time: 12m
        alertname: UnskewBypassed
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: Writers bypass a, so the guarantee does not cover them. Its log names them.
      - { eval_time: 30m, alertname: UnskewBypassed, exp_alerts: [] }

  - name: a committed cycle, but not an undecided one
    interval: 1m
    input_series:
      - { series: 'unskew_anomalies_total{job="unskew", instance="a", evidence="inferred"}', values: 0+1x10 }
      - { series: 'unskew_anomalies_total{job="unskew", instance="b", evidence="undecided"}', values: 0+1x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: UnskewAnomaliesCommitted
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: a observes transactions that are not serializable. See its conflict page.

  - name: a rule file that stays broken
    interval: 1m
    input_series:
      - { series: 'unskew_rules_last_reload_successful{job="unskew", instance="a"}', values: 0x10 1x5 }
    alert_rule_test:
      - { eval_time: 3m, alertname: UnskewRulesNotReloaded, exp_alerts: [] }
      - eval_time: 8m
        alertname: UnskewRulesNotReloaded
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: The rule file of a is broken. Older rules are in force, and a restart would fail.
      - { eval_time: 13m, alertname: UnskewRulesNotReloaded, exp_alerts: [] }

  - name: a rule that stops fitting
    interval: 1m
    input_series:
      - { series: 'unskew_rule_faults{job="unskew", instance="a"}', values: 0x5 1x5 }
    alert_rule_test:
      - { eval_time: 4m, alertname: UnskewRuleBarsTable, exp_alerts: [] }
      - eval_time: 9m
        alertname: UnskewRuleBarsTable
        exp_alerts:
          - exp_labels: { severity: critical, job: unskew, instance: a }
            exp_annotations:
              summary: A rule no longer fits its table, so a refuses writes to it. Run unskew rules check.

  - name: a daemon without a table
    interval: 1m
    input_series:
      - { series: 'unskew_idle_daemons{job="unskew", instance="a"}', values: 1x40 }
      - { series: 'unskew_idle_daemons{job="unskew", instance="b"}', values: 1x5 0x35 }
    alert_rule_test:
      - eval_time: 35m
        alertname: UnskewDaemonIdle
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: A daemon of a guards no table. Run unskew rules check.

  - name: a proxy that is gone, but not one missed scrape
    interval: 1m
    input_series:
      - { series: 'up{job="unskew", instance="a"}', values: 1 0 1 1 0x5 }
    alert_rule_test:
      - { eval_time: 1m, alertname: UnskewDown, exp_alerts: [] }
      - eval_time: 7m
        alertname: UnskewDown
        exp_alerts:
          - exp_labels: { severity: critical, job: unskew, instance: a }
            exp_annotations:
              summary: a does not answer.

  - name: a standby that does not take over
    interval: 1m
    input_series:
      - { series: 'unskew_state{job="unskew", instance="a", state="ready"}', values: 1x5 0x5 }
      - { series: 'unskew_state{job="unskew", instance="b", state="ready"}', values: 0x11 }
    alert_rule_test:
      - { eval_time: 4m, alertname: UnskewNoneReady, exp_alerts: [] }
      - eval_time: 9m
        alertname: UnskewNoneReady
        exp_alerts:
          - exp_labels: { severity: critical, job: unskew }
            exp_annotations:
              summary: No proxy admits clients. /readyz says why.

  - name: aborts that clients see, but not hidden ones
    interval: 1m
    input_series:
      - { series: 'unskew_commits_total{job="unskew", instance="a"}', values: 0+90x20 }
      - { series: 'unskew_aborts_total{job="unskew", instance="a", reason="unsafe", visibility="visible"}', values: 0+10x20 }
      - { series: 'unskew_commits_total{job="unskew", instance="b"}', values: 0+90x20 }
      - { series: 'unskew_aborts_total{job="unskew", instance="b", reason="unsafe", visibility="visible"}', values: 0+1x20 }
      - { series: 'unskew_aborts_total{job="unskew", instance="b", reason="unsafe", visibility="hidden"}', values: 0+90x20 }
    alert_rule_test:
      - { eval_time: 5m, alertname: UnskewClientsSeeAborts, exp_alerts: [] }
      - eval_time: 18m
        alertname: UnskewClientsSeeAborts
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: 10% of transactions through a fail on a conflict.

  - name: a transaction left open
    interval: 1m
    input_series:
      - { series: 'unskew_oldest_transaction_age_seconds{job="unskew", instance="a"}', values: 0+60x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: UnskewOldTransaction, exp_alerts: [] }
      - eval_time: 15m
        alertname: UnskewOldTransaction
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: A transaction open for over 10 minutes makes a retain all that came after it.

  - name: memory that stays near the budget
    interval: 1m
    input_series:
      - { series: 'unskew_memory_used_bytes{job="unskew", instance="a"}', values: 50x10 95x15 }
      - { series: 'unskew_memory_budget_bytes{job="unskew", instance="a"}', values: 100x26 }
    alert_rule_test:
      - { eval_time: 15m, alertname: UnskewMemoryNearBudget, exp_alerts: [] }
      - eval_time: 25m
        alertname: UnskewMemoryNearBudget
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: a is near its memory budget, beyond which needless aborts rise.

  - name: too many clients, but not wrong passwords
    interval: 1m
    input_series:
      - { series: 'unskew_connections_refused_total{job="unskew", instance="a", reason="too_many"}', values: 0+1x5 }
      - { series: 'unskew_connections_refused_total{job="unskew", instance="b", reason="login_failed"}', values: 0+1x5 }
    alert_rule_test:
      - eval_time: 4m
        alertname: UnskewConnectionLimit
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a, reason: too_many }
            exp_annotations:
              summary: a turns clients away at max-connections.

  - name: a log that cannot keep up
    interval: 1m
    input_series:
      - { series: 'unskew_conflict_log_dropped_total{job="unskew", instance="a"}', values: 0x5 7x5 }
    alert_rule_test:
      - { eval_time: 4m, alertname: UnskewConflictLogDropping, exp_alerts: [] }
      - eval_time: 8m
        alertname: UnskewConflictLogDropping
        exp_alerts:
          - exp_labels: { severity: warning, job: unskew, instance: a }
            exp_annotations:
              summary: The conflict log of a is losing entries. Its disk is full or slow.
