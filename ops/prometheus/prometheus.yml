global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: mf-streamer
    static_configs:
      # The Compose service. For a daemon on this host, 127.0.0.1:9477.
      - targets: ["streamer:9477"]
