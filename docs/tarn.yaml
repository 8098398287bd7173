# A node's settings, for `tarn node --config FILE`. The keys are the flags of
# `tarn node`. Only volume and dir are required; a key that is commented out
# shows its default.

# The shared file or block device. Prefer a path that cannot change at boot.
volume: /dev/disk/by-id/shared-disk
# For this node alone. It holds Raft's state and no data.
dir: /var/lib/tarn
# Unique in the cluster.
name: n1

# For other nodes: messages, Raft and gossip share this one TCP port.
listen: 10.0.0.1:7403
# Where other nodes reach that port, if it is not the address above.
#advertise: ""
# Other nodes' listen addresses. Running nodes are also found through the volume.
join:
  - 10.0.0.2:7403
  - 10.0.0.3:7403
# For applications and tarn commands.
addr: 10.0.0.1:7400
# For metrics, health and the status page.
http: 10.0.0.1:7401
# For blobs as disks: HOST:PORT or the path of a socket.
#nbd: ""

# This node's directory from `tarn certs`.
tls: /etc/tarn/tls
# Listen beyond loopback without TLS.
#insecure: false

#pool-size: 256MiB
#policy: 1-dpl
# Records that this node uses most, each as FILE:FIRST-LAST.
#local: []
#lock-timeout: 10s
#voters: 3

# The node that starts the cluster decides these two for all.
#coherency: ro-aries
#lock-caching: true

#log-level: info
#log-format: text
#pprof: false
