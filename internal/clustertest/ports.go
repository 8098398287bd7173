package clustertest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"syscall"
	"testing"
)

// Ports come from below the kernel's ephemeral range, so that no outgoing
// connection takes one while its node is down.
const (
	lowestPort = 12000
	portCount  = 20000
)

// FreeAddr reserves a loopback address until the test ends.
func FreeAddr(t testing.TB) string { return fmt.Sprint("127.0.0.1:", FreePorts(t, 1)) }

// FreePorts reserves n consecutive TCP ports until the test ends, and returns the first.
func FreePorts(t testing.TB, n int) int {
	t.Helper()
	for range portCount {
		first, held := lowestPort+rand.N(portCount), 0
		for held < n && reserve(t, first+held) {
			held++
		}
		if held == n {
			return first
		}
	}
	t.Fatalf("there are no %d free ports in a row", n)
	return 0
}

// reserve keeps other tests, also of other processes, off a TCP port by holding
// the UDP port of the same number.
func reserve(t testing.TB, port int) bool {
	addr := fmt.Sprint("127.0.0.1:", port)
	token, err := net.ListenPacket("udp", addr)
	if err != nil {
		return false
	}
	t.Cleanup(func() { token.Close() })
	// A child that was forked now would hold the port until it execs.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	listener, err := net.Listen("tcp", addr)
	return err == nil && listener.Close() == nil
}
