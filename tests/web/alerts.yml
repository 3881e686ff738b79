# For `promtool test rules`. Each series has one value a minute.
rule_files: [../../deploy/prometheus/swapmeet.rules.yml]
tests:
  - interval: 1m
    input_series:
      - series: swapmeet_fleet_rollout_state{state="halted"}
        values: 0 0 1 1 0x20
      - series: swapmeet_fleet_rollout_state{state="done"}
        values: 1 1 0 0 1x20
      # After an outage of the hub, all return within a minute. Later, one falls silent.
      - series: swapmeet_fleet_longest_silence_seconds
        values: 9000 30+60x23
      - series: swapmeet_fleet_hub_working
        values: 1x16 0x3 1x4
      - series: up{job="swapmeet"}
        values: 1x20 0x3
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{ labels: '{alertname="SwapmeetRolloutHalted"}', value: 1 }]
      - expr: ALERTS{alertstate="firing"}
        eval_time: 12m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples: [{ labels: '{alertname="SwapmeetDeviceSilent"}', value: 1 }]
      - expr: count by (job) (ALERTS{alertstate="firing", alertname="SwapmeetHubDown"})
        eval_time: 20m
        exp_samples: [{ labels: "{}", value: 1 }]
      - expr: count by (job) (ALERTS{alertstate="firing", alertname="SwapmeetHubDown"})
        eval_time: 24m
        exp_samples: [{ labels: '{job="swapmeet"}', value: 1 }]
  - interval: 1m
    input_series:
      - series: swapmeet_fleet_devices{state="blocked"}
        values: 0 1x14
      - series: swapmeet_fleet_devices{state="running"}
        values: 5x15
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples: [{ labels: '{alertname="SwapmeetDeviceBlocked"}', value: 1 }]
