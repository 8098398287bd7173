global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

scrape_configs:
  # The rules know the nodes by this job's name.
  - job_name: tarn
    scheme: https
    tls_config:
      ca_file: /certs/client/ca.crt
      cert_file: /certs/client/tls.crt
      key_file: /certs/client/tls.key
      server_name: tarn # every node's certificate has this name
    static_configs:
      - targets: ["n1:7401", "n2:7401", "n3:7401"]
