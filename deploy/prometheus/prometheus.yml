global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: rangefeed
    # If the daemon has an HTTP token, put it in a file and uncomment this line:
    # authorization: {credentials_file: /etc/prometheus/rangefeed.token}
    static_configs:
      - targets: ["rangefeed:8102"]
