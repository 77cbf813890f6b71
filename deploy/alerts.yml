# "critical" means that requests fail or soon will; "warning", that service goes on.
groups:
  - name: netfs
    rules:
      - alert: NetfsUnavailable
        expr: absent(netfs_ready{job="netfs-proxy"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No proxy can serve. Run `netfs status` on each.

      - alert: NetfsProcessDown
        expr: up{job=~"netfs-.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics. See its journal."

      - alert: NetfsNotReady
        expr: netfs_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot serve. `netfs status` says why."

      - alert: NetfsBackendDown
        expr: min by (backend) (netfs_backend_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A proxy cannot use {{ $labels.backend }}. Restart no other backend."

      # Under load some changes always await comparing, so go by the lowest count.
      - alert: NetfsBackendBehind
        expr: min by (backend) (min_over_time(netfs_backend_behind[10m])) > 1000
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} is far behind. Check its disk and network."

      - alert: NetfsDamagedFiles
        expr: netfs_damaged_files > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has damaged files. Run `netfs scrub` on a proxy."

      - alert: NetfsDiskFilling
        expr: netfs_free_bytes / netfs_disk_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 10% free. Delete files or add space."

      - alert: NetfsConnectionsRunningOut
        expr: sum without (front) (netfs_connections) / netfs_max_connections > 0.9
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is near its limit. Raise max_connections."

      # Only the codes that are not the client's own doing.
      - alert: NetfsRequestsFailing
        expr: >
          sum by (instance) (rate(netfs_errors_total{job="netfs-proxy",
            code=~"commit-unknown|damaged|no-space|storage|unreachable"}[5m]))
          / sum by (instance) (rate(netfs_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of requests fail on {{ $labels.instance }}. See its journal."

      - alert: NetfsProblems
        expr: netfs_problems > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a lasting problem. `netfs status` names it."
