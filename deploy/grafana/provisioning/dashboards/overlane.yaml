apiVersion: 1
providers:
  - name: Overlane
    folder: Overlane
    type: file
    options:
      path: /etc/overlane/grafana/dashboards
