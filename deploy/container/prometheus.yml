global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - ../monitoring/loopwright-alerts.yml

scrape_configs:
  - job_name: loopwright
    static_configs:
      - targets: ["127.0.0.1:8080"]   # one per controller
