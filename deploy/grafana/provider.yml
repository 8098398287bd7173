apiVersion: 1
providers:
  - name: Tarn
    folder: Tarn
    type: file
    options:
      path: /etc/grafana/dashboards
