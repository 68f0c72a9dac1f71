# A scrape job for the daemon's default HTTP port, and its alerts.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: pmu
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9118"]
