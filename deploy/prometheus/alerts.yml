# Alert rules for Thermocline. They expect the scrape job to be named "thermocline".
# After a change, run: promtool test rules alerts.test.yml
groups:
  - name: thermocline
    rules:
      - alert: ThermoclineDown
        expr: up{job="thermocline"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its volumes may not be served."
          remedy: Read the daemon's log and start it. Do not mount a bare volume before `thermocline drain` succeeds.

      - alert: ThermoclineAlarm
        expr: thermocline_alarms{kind!~".*_slow|component_disabled|pages_unchecked"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} raised the alarm {{ $labels.kind }}."
          remedy: Run `thermocline status` and follow docs/recovery.md.

      - alert: ThermoclineDeviceSlow
        expr: thermocline_alarms{kind=~".*_slow"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} raised the alarm {{ $labels.kind }}."
          remedy: "`thermocline status` names the device. Look for a rebuild, throttling or a failing disk."

      - alert: ThermoclineRequestsFailing
        expr: sum without (operation) (increase(thermocline_request_errors_total[10m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Clients of {{ $labels.volume }} on {{ $labels.instance }} get I/O errors."
          remedy: Run `thermocline status` and follow docs/recovery.md.

      - alert: ThermoclineSsdErrors
        expr: >
          increase(thermocline_ssd_errors_total[1h]) > 0
          or sum without (volume) (increase(thermocline_checksum_errors_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The SSD of {{ $labels.instance }} failed a request or returned bad data."
          remedy: Switch to write-through, run `thermocline drain` and `thermocline scrub`, and check the SSD.

      - alert: ThermoclineVolumeErrors
        expr: increase(thermocline_volume_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.volume }} on {{ $labels.instance }} failed a request."
          remedy: Check the disk and its connection. Dirty data stays in the cache meanwhile.

      - alert: ThermoclineDirtyDataOld
        expr: thermocline_oldest_dirty_age_seconds > ignoring (volume) group_left 2 * thermocline_max_dirty_age_seconds
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Dirty data of {{ $labels.volume }} on {{ $labels.instance }} is twice as old as max_dirty_age."
          remedy: Run `thermocline drain`, which either writes it to the volume or says why it cannot.

      - alert: ThermoclineWritersThrottled
        expr: rate(thermocline_throttled_seconds_total[5m]) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Writes to {{ $labels.volume }} on {{ $labels.instance }} arrive faster than its disk takes them."
          remedy: Raise cache.dirty_limit if the load comes in bursts; otherwise the disk is too slow for it.

      # Set this to the endurance in your SSD's data sheet. Read-intensive drives are rated for about 1.
      - alert: ThermoclineSsdWearingFast
        expr: thermocline_ssd_drive_writes_per_day > 1
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "The cache on {{ $labels.instance }} has written more than the size of its SSD each day."
          remedy: Compare that with the SSD's rated endurance. cache.write_limit holds the writes down.

      - alert: ThermoclineAgentSilent
        expr: thermocline_warnings{kind="agent_silent"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The agent on {{ $labels.instance }} has stopped reporting, so pins and table rules will lapse."
          remedy: Start thermocline-agent.service, or read its log if it is running.

      - alert: ThermoclinePinUnmatched
        expr: thermocline_warnings{kind="pin_unmatched"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A pinned table on {{ $labels.instance }} was renamed or dropped."
          remedy: "`thermocline status` names it. Unpin the old name, and pin the new one."

      - alert: ThermoclinePinsOverLimit
        expr: thermocline_warnings{kind="pins_over_limit"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The pinned tables on {{ $labels.instance }} have outgrown cache.pin_limit."
          remedy: Unpin a table, or raise cache.pin_limit and run `thermocline reload`.

      - alert: ThermoclineComponentDisabled
        expr: thermocline_alarms{kind="component_disabled"} > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has switched off a part that failed. Its data is safe."
          remedy: "`thermocline status` names the part. Report the log, and restart when it suits you."

      - alert: ThermoclinePagesUnchecked
        expr: thermocline_alarms{kind="pages_unchecked"} > 0
        labels: { severity: warning }
        annotations:
          summary: "The scheduled verify on {{ $labels.instance }} could check under half of the pages."
          remedy: Run `thermocline verify`, which says why. Data checksums are probably off.

      # A low hit ratio matters only while the disk is the bottleneck.
      - alert: ThermoclineCacheTooSmall
        expr: >
          rate(thermocline_read_misses_total[15m]) > sum without (tier) (rate(thermocline_read_hits_total[15m]))
          and rate(thermocline_volume_busy_seconds_total[15m]) > 0.9
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "Most reads of {{ $labels.volume }} on {{ $labels.instance }} miss, and its disk is saturated."
          remedy: "`thermocline status` shows what a larger SSD would gain."
