# For each rule: a host or volume that must fire, beside one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a daemon that stays down fires, and one that restarts does not
    interval: 1m
    input_series:
      - { series: 'up{job="thermocline", instance="down"}', values: 1 0 0 0 }
      - { series: 'up{job="thermocline", instance="restarted"}', values: 1 1 0 1 }
      - { series: 'up{job="node", instance="other"}', values: 0 0 0 0 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{ labels: '{alertname="ThermoclineDown", instance="down"}', value: 1 }]

  - name: an alarm fires at once and names its kind
    interval: 1m
    input_series:
      - { series: 'thermocline_alarms{instance="db1", kind="data_lost"}', values: 0 1 }
      - { series: 'thermocline_alarms{instance="db1", kind="cache_failed"}', values: 0 0 }
    alert_rule_test:
      - { alertname: ThermoclineAlarm, eval_time: 0m, exp_alerts: [] }
      - alertname: ThermoclineAlarm
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: db1, kind: data_lost }
            exp_annotations:
              summary: db1 raised the alarm data_lost.
              remedy: Run `thermocline status` and follow docs/recovery.md.

  - name: a hang is critical, a slowdown that lasts is a warning, and one that passes is neither
    interval: 1m
    input_series:
      - { series: 'thermocline_alarms{instance="a", kind="volume_hung"}', values: 0 0 1 }
      - { series: 'thermocline_alarms{instance="b", kind="cache_slow"}', values: 0 1 1 }
      - { series: 'thermocline_alarms{instance="c", kind="volume_slow"}', values: 0 0 1 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="ThermoclineAlarm", instance="a"}', value: 1 }
          - { labels: '{alertname="ThermoclineDeviceSlow", instance="b"}', value: 1 }

  - name: one error fires; old errors and a restart do not
    interval: 1m
    input_series:
      - { series: 'thermocline_request_errors_total{instance="a", volume="v", operation="read"}', values: 0 0 1 1 }
      - { series: 'thermocline_request_errors_total{instance="b", volume="v", operation="read"}', values: 7 7 0 0 }
      - { series: 'thermocline_ssd_errors_total{instance="c"}', values: 0 0 1 1 }
      - { series: 'thermocline_checksum_errors_total{instance="d", volume="v"}', values: 0 0 1 1 }
      - { series: 'thermocline_ssd_errors_total{instance="e"}', values: 3 3 3 3 }
      - { series: 'thermocline_checksum_errors_total{instance="e", volume="v"}', values: 3 3 3 3 }
      - { series: 'thermocline_volume_errors_total{instance="f", volume="v"}', values: 0 0 1 1 }
      - { series: 'thermocline_volume_errors_total{instance="g", volume="v"}', values: 0 0 0 0 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="ThermoclineRequestsFailing", instance="a"}', value: 1 }
          - { labels: '{alertname="ThermoclineSsdErrors", instance="c"}', value: 1 }
          - { labels: '{alertname="ThermoclineSsdErrors", instance="d"}', value: 1 }
          - { labels: '{alertname="ThermoclineVolumeErrors", instance="f"}', value: 1 }

  - name: dirty data is old by the daemon's own limit
    interval: 1m
    input_series:
      - { series: 'thermocline_max_dirty_age_seconds{instance="db1"}', values: 1800x30 }
      - { series: 'thermocline_oldest_dirty_age_seconds{instance="db1", volume="stuck"}', values: 3000+60x30 }
      - { series: 'thermocline_oldest_dirty_age_seconds{instance="db1", volume="late"}', values: 2000x30 }
    promql_expr_test:
      - expr: count by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="ThermoclineDirtyDataOld", volume="stuck"}', value: 1 }]

  - name: lasting throttling fires, and a burst does not
    interval: 1m
    input_series:
      - { series: 'thermocline_throttled_seconds_total{instance="db1", volume="steady"}', values: 0+30x20 }
      - { series: 'thermocline_throttled_seconds_total{instance="db1", volume="burst"}', values: 0x14 60+60x5 }
    promql_expr_test:
      - expr: count by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: [{ labels: '{alertname="ThermoclineWritersThrottled", volume="steady"}', value: 1 }]

  - name: misses fire only when they saturate the disk
    interval: 1m
    input_series:
      - { series: 'thermocline_read_misses_total{volume="small"}', values: 0+6000x90 }
      - { series: 'thermocline_read_hits_total{volume="small", tier="ssd"}', values: 0+2000x90 }
      - { series: 'thermocline_volume_busy_seconds_total{volume="small"}', values: 0+59x90 }
      - { series: 'thermocline_read_misses_total{volume="idle"}', values: 0+60x90 }
      - { series: 'thermocline_read_hits_total{volume="idle", tier="ssd"}', values: 0+20x90 }
      - { series: 'thermocline_volume_busy_seconds_total{volume="idle"}', values: 0+1x90 }
      - { series: 'thermocline_read_misses_total{volume="warm"}', values: 0+6000x90 }
      - { series: 'thermocline_read_hits_total{volume="warm", tier="ssd"}', values: 0+4000x90 }
      - { series: 'thermocline_read_hits_total{volume="warm", tier="ram"}', values: 0+4000x90 }
      - { series: 'thermocline_volume_busy_seconds_total{volume="warm"}', values: 0+59x90 }
    promql_expr_test:
      - expr: count by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples: [{ labels: '{alertname="ThermoclineCacheTooSmall", volume="small"}', value: 1 }]

  - name: wear fires after a day over the rating, and not for one busy day
    interval: 1m
    input_series:
      - { series: 'thermocline_ssd_drive_writes_per_day{instance="worn"}', values: 1.5x1500 }
      - { series: 'thermocline_ssd_drive_writes_per_day{instance="burst"}', values: 0.2x600 1.5x900 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples: [{ labels: '{alertname="ThermoclineSsdWearingFast", instance="worn"}', value: 1 }]

  - name: a silent agent, pins that do not hold, a disabled part and unchecked pages are warnings, unless they pass
    interval: 1m
    input_series:
      - { series: 'thermocline_warnings{instance="a", kind="agent_silent"}', values: 1x20 }
      - { series: 'thermocline_warnings{instance="b", kind="pin_unmatched"}', values: 1x20 }
      - { series: 'thermocline_warnings{instance="c", kind="pins_over_limit"}', values: 1x20 }
      - { series: 'thermocline_alarms{instance="d", kind="component_disabled"}', values: 1x20 }
      - { series: 'thermocline_alarms{instance="e", kind="pages_unchecked"}', values: 1x20 }
      - { series: 'thermocline_warnings{instance="upgrading", kind="agent_silent"}', values: 0x17 1x3 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="ThermoclineAgentSilent", instance="a"}', value: 1 }
          - { labels: '{alertname="ThermoclinePinUnmatched", instance="b"}', value: 1 }
          - { labels: '{alertname="ThermoclinePinsOverLimit", instance="c"}', value: 1 }
          - { labels: '{alertname="ThermoclineComponentDisabled", instance="d"}', value: 1 }
          - { labels: '{alertname="ThermoclinePagesUnchecked", instance="e"}', value: 1 }
