apiVersion: 1
providers:
  - name: mf-streamer
    type: file
    options:
      path: /etc/grafana/dashboards
