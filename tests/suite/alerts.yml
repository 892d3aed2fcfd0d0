# promtool's unit tests of the alert rules.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'replug_calls_total{instance="a",plugin="bad"}', values: 0+100x20 }
      - { series: 'replug_calls_total{instance="a",plugin="picky"}', values: 0+100x20 }
      - { series: 'replug_command_errors_total{instance="a",plugin="bad",command="get",code="panic"}', values: 0+10x20 }
      - { series: 'replug_command_errors_total{instance="a",plugin="picky",command="get",code="not_found"}', values: 0+90x20 }
      - { series: 'replug_command_errors_total{instance="a",plugin="job",command="@sweep",code="panic"}', values: _x16 1x40 }
    alert_rule_test:
      - alertname: ReplugCallsFail
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, plugin: bad }
            exp_annotations: { summary: Over 5% of the calls to bad fail on a }
      - alertname: ReplugScheduledRunFailed
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, plugin: job, command: "@sweep", code: panic }
            exp_annotations: { summary: "@sweep of job has failed on a" }
      - alertname: ReplugScheduledRunFailed
        eval_time: 50m
