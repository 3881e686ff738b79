# Scrapes a hub that runs with `--web :9883`. Put the hub's name in `targets`, and copy the file
# `web-token` from its folder, and `swapmeet.rules.yml`, to the folder that has this file.
# If that name is an alias, or a forwarded address, also give it to the hub as `--web-name`.
rule_files: [swapmeet.rules.yml]

scrape_configs:
  - job_name: swapmeet
    scrape_interval: 15s
    authorization:
      credentials_file: web-token
    static_configs:
      - targets: ["hub:9883"]
