# Alert rules for replug's /metrics. They assume the job name `replug`; the thresholds are a start.
groups:
  - name: replug
    rules:
      - alert: ReplugDown
        expr: up{job="replug"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "replug on {{ $labels.instance }} does not answer, or refuses the scraper's token"

      - alert: ReplugPluginUnwell
        expr: replug_health{state!="ok"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.plugin }} is {{ $labels.state }} on {{ $labels.instance }}: `replug show` says why"

      - alert: ReplugCallsFail
        # The codes that are left out are callers' own mistakes.
        expr: |
          sum by (instance, plugin) (rate(replug_command_errors_total{code!~"bad_arguments|unknown_command|not_found|conflict|unprocessable"}[5m]))
            / sum by (instance, plugin) (rate(replug_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the calls to {{ $labels.plugin }} fail on {{ $labels.instance }}"

      - alert: ReplugCallsSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, plugin, command, le) (rate(replug_call_duration_seconds_bucket{command!~"@.*"}[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "1% of the calls to {{ $labels.plugin }} {{ $labels.command }} take over a second on {{ $labels.instance }}"

      - alert: ReplugScheduledRunFailed
        # A series appears with its first error, which increase() alone would miss.
        expr: |
          increase(replug_command_errors_total{command=~"@.*"}[15m]) > 0
            or (replug_command_errors_total{command=~"@.*"} unless replug_command_errors_total offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.command }} of {{ $labels.plugin }} has failed on {{ $labels.instance }}"

      - alert: ReplugVersionRefused
        expr: replug_plugins{status=~"failed|skipped"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The newest source of a plugin is {{ $labels.status }} on {{ $labels.instance }}: see `replug list`"

      - alert: ReplugSourceUnreadable
        expr: replug_source_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot read {{ $labels.source }}, and so takes no updates from it"

      - alert: ReplugEventsDropped
        expr: increase(replug_missed_events_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.plugin }} is too far behind on {{ $labels.instance }}, and misses events"

      - alert: ReplugRequestsRefused
        expr: increase(replug_refused_requests_total[10m]) > 100
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests: its log says whose"
