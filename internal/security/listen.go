package security

import (
	"context"
	"fmt"
	"net"
	"time"
)

const lookupTimeout = 5 * time.Second

// CheckListen refuses to expose addr beyond loopback in clear text, unless the
// operator has accepted that. The credentials are nil when TLS is off.
func CheckListen(addr string, credentials *Credentials, insecure bool) error {
	if credentials != nil || insecure {
		return nil
	}
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		return fmt.Errorf("listen address %q is not HOST:PORT: %w", addr, err)
	}
	if !isLoopback(host) {
		return fmt.Errorf("refusing to listen on %q without TLS, as other hosts can reach it: "+
			"make certificates with `tarn certs` and pass --tls DIR, or pass --insecure on a network that you trust", addr)
	}
	return nil
}

func isLoopback(host string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return false
	}
	for _, addr := range addrs {
		if !addr.IsLoopback() {
			return false
		}
	}
	return len(addrs) > 0
}
