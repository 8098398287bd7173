//go:build external

package main

import "testing"

// It needs Debian's postgresql and etcd-server.
func TestExternalServers(t *testing.T) {
	const workloads = "read,update"
	const systems = "postgres,etcd,postgres-pipelined,postgres-function"
	runBriefly(t, pairs(workloads, systems), "--workloads", workloads, "--systems", systems)
	runBriefly(t, pairs("ycsb-a,ycsb-e", "postgres,etcd"), "--workloads", "ycsb-a,ycsb-e", "--systems", "postgres,etcd")
}
