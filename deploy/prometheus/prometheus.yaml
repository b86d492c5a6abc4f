# The testbed's Prometheus.
global:
  scrape_interval: 5s
  scrape_timeout: 4s
  evaluation_interval: 5s

# Patterns, so that a file may be absent. Neither matches the rules' unit tests.
rule_files:
  - alerts.y*ml
  - "*.rules.yaml"

scrape_configs:
  - job_name: overlane
    # A fixed list keeps a dead agent in sight, as `up == 0`. It gives each its `node` label.
    file_sd_configs:
      - files: [/world/targets.json]
