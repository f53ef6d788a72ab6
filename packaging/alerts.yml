# Example alert rules for Prometheus. Set `metrics` in hotplate's configuration, scrape it as the
# job "hotplate", and name this file under `rule_files`.
groups:
  - name: hotplate
    rules:
      - alert: HotplateDown
        expr: up{job="hotplate"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: hotplate on {{ $labels.instance }} does not answer
          description: Read `journalctl -u hotplate`. Its origins may lack writes until it is back.

      - alert: HotplateFlashFailed
        expr: hotplate_flash_failed == 1
        labels:
          severity: critical
        annotations:
          summary: The flash of {{ $labels.instance }} has failed
          description: See `hotplate status`, and give it a new SSD with `hotplate flash attach`.

      - alert: HotplateFlashDeviceFailed
        # A failed device that has given up all its data leaves the cache, and the list.
        expr: >-
          (hotplate_flash_device_up == 0 and on (instance) hotplate_flash_failed == 0)
          or increase(hotplate_flash_device_failures_total[1d]) > 0
        labels:
          severity: critical
        annotations:
          summary: An SSD of {{ $labels.instance }} has failed
          description: The others go on. See `hotplate status` and the log, and replace it.

      - alert: HotplateFlashDegraded
        expr: >-
          increase(hotplate_flash_errors_total[30m]) > 0
          or increase(hotplate_checksum_errors_total[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The flash of {{ $labels.instance }} returns errors or wrong bytes
          description: Set its volumes to write-through, which drains them, and replace the SSD.

      - alert: HotplateOriginDegraded
        expr: >-
          hotplate_volume_origin_failing == 1
          or increase(hotplate_volume_origin_errors_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The origin of {{ $labels.volume }} on {{ $labels.instance }} returns errors
          description: Misses fail, and dirty data stays on flash. `hotplate status` has the error.

      - alert: HotplateMirrorLost
        expr: hotplate_mirror_configured - hotplate_mirror_current - hotplate_mirror_syncing == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has lost its mirror"
          description: Do not take over from it. Bring it back, and it is brought up to date.

      - alert: HotplateMirrorNotCurrent
        expr: hotplate_mirror_configured - hotplate_mirror_current == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The mirror of {{ $labels.instance }} has not been current for an hour
          description: See `hotplate status`, and check the mirror's device and network.

      - alert: HotplateStandbyAlone
        expr: hotplate_standby_primary_connected == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The standby {{ $labels.instance }} has no primary
          description: If the primary is dead, fence it and take over. Otherwise mend the link.

      # Dirty data is destaged at the age of max_dirty_age at the latest, by default 30 minutes.
      - alert: HotplateDirtyDataStuck
        expr: >-
          hotplate_volume_dirty_bytes > 0
          and increase(hotplate_volume_destaged_bytes_total[10m]) == 0
        for: 45m
        labels:
          severity: warning
        annotations:
          summary: Dirty data of {{ $labels.volume }} on {{ $labels.instance }} is not destaged
          description: Run `hotplate drain {{ $labels.volume }}`, which says why if it cannot.

      - alert: HotplateVolumeNotServed
        expr: hotplate_failed_volumes > 0 or hotplate_absent_dirty_bytes > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not serve a volume that is configured or dirty"
          description: "`hotplate status` names it, and says what to do."

      - alert: HotplateDataLost
        expr: hotplate_volume_lost_bytes > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.volume }} on {{ $labels.instance }} has lost data"
          description: Restore the ranges that `hotplate volume lost {{ $labels.volume }}` lists.
