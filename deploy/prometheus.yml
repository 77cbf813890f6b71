# Merge this into Prometheus's configuration. The rules rely on the jobs' names.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: netfs-proxy
    static_configs:
      - targets: ["proxy1:8080", "proxy2:8080"]
  - job_name: netfs-backend
    static_configs:
      - targets: ["files1:8080", "files2:8080", "files3:8080"]
