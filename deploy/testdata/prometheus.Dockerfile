# Stands in for prom/prometheus where no image can be pulled. root/ holds Debian's binary and its libraries.
FROM scratch
COPY root /
COPY --chown=65534:65534 empty /prometheus
ENTRYPOINT ["/usr/bin/prometheus"]
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
