# A complete Prometheus configuration for one daemon. Merge its two lists into your own.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: thermocline
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9478"]
