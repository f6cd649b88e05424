# Prometheus alert rules for any number of controllers, scraped under the job "loopwright".
# They tell people that something is wrong. Nothing here acts on the plant.
groups:
  - name: loopwright
    rules:
      - alert: LoopwrightDown
        expr: up{job="loopwright"} == 0 or loopwright_scan_alive == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The controller at {{ $labels.instance }} is not running"
      - alert: LoopwrightLinkDown
        expr: loopwright_link_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost the link {{ $labels.link }}"
      - alert: LoopwrightInterlockLatched
        expr: loopwright_interlock_latched == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has tripped on {{ $labels.interlock }}"
      - alert: LoopwrightProcessAlarm
        expr: loopwright_alarms_unacknowledged{priority="high"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Nobody has acknowledged a high-priority alarm at {{ $labels.instance }}"
      - alert: LoopwrightMvSafe
        expr: loopwright_mv_mode{mode="safe"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mv }} at {{ $labels.instance }} is at its safe value"
      - alert: LoopwrightLeftAuto
        # A restart comes back in manual, which is quiet and easily missed.
        expr: loopwright_mv_mode{mode="auto"} == 0 and max_over_time(loopwright_mv_mode{mode="auto"}[12h]) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mv }} at {{ $labels.instance }} has not come back to auto"
      - alert: LoopwrightBadReading
        expr: loopwright_pv_good == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The reading of {{ $labels.pv }} at {{ $labels.instance }} is bad"
      - alert: LoopwrightOverruns
        expr: rate(loopwright_scan_overruns_total[5m]) * loopwright_scan_period_seconds > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} misses more than 1% of its scans"
      - alert: LoopwrightHistoryLost
        expr: increase(loopwright_history_lost_records_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is losing history; check its disk"
      - alert: LoopwrightNeedsRetuning
        expr: loopwright_alarm{kind="behind_model"} == 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.source }} at {{ $labels.instance }} does worse than its model predicts"
