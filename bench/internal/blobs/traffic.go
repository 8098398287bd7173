package blobs

import (
	"context"
	"io"
	"net"
	"sync/atomic"

	"github.com/tarn-db/tarn/client"
)

// traffic counts the bytes of one more batch on the wire. The relay that counts
// them would slow the timed reads, so those do without it.
func (l *Lab) traffic(ctx context.Context, hits int) (int64, error) {
	relay, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	defer relay.Close()
	var count counter
	go count.relay(relay, l.node.ClientAddr())
	db, err := client.Dial(ctx, client.Options{Addrs: []string{relay.Addr().String()}, Pinned: true})
	if err != nil {
		return 0, err
	}
	defer db.Close()
	count.Store(0)
	for i := range Batch {
		if _, err := l.readCached(ctx, db, i < hits); err != nil {
			return 0, err
		}
	}
	return count.Load(), nil
}

// counter counts the bytes that it relays, in both directions.
type counter struct{ atomic.Int64 }

func (c *counter) Write(p []byte) (int, error) {
	c.Add(int64(len(p)))
	return len(p), nil
}

func (c *counter) relay(listener net.Listener, addr string) {
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, io.TeeReader(from, c)) // the client reports a broken connection
		to.Close()
	}
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", addr)
		if err != nil {
			near.Close()
			continue
		}
		go pass(near, far)
		go pass(far, near)
	}
}
