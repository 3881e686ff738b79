# Alerts for a fleet. No metric names a device, so each says where to look.
groups:
  - name: swapmeet
    rules:
      - alert: SwapmeetRolloutHalted
        expr: swapmeet_fleet_rollout_state{state="halted"} == 1
        labels:
          severity: warning
        annotations:
          summary: The rollout at {{ $labels.instance }} is halted.
          description: The hub's page says why. Publish, resume or roll back.

      # The wait lets devices come back after the hub itself has been away.
      - alert: SwapmeetDeviceSilent
        expr: swapmeet_fleet_longest_silence_seconds > 600
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: A device of {{ $labels.instance }} has been silent for over 10 minutes.
          description: The hub's page lists it as offline. If it is gone, use `swapmeet fleet forget`.

      - alert: SwapmeetDeviceBlocked
        expr: swapmeet_fleet_devices{state="blocked"} > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A device of {{ $labels.instance }} cannot go on.
          description: The hub's page says which and why; often its disk is full.

      # Without this, a hub that is down would silence the others.
      - alert: SwapmeetHubDown
        expr: up{job="swapmeet"} == 0 or swapmeet_fleet_hub_working == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The hub at {{ $labels.instance }} is not working.
          description: It cannot be scraped, cannot save its state, or has lost its broker.
