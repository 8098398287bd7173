package server

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A few connections over the limit are accepted for a moment, because only a
// gRPC status can tell a client what is wrong.
const (
	maxSurplus  = 64
	surplusLife = 2 * time.Second
)

type limitedListener struct {
	net.Listener
	limit           int64
	admitted, extra atomic.Int64
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		switch {
		case err != nil:
			return nil, err
		case l.admitted.Load() < l.limit:
			return count(conn, &l.admitted, conn.RemoteAddr()), nil
		case l.extra.Load() < maxSurplus:
			surplus := count(conn, &l.extra, surplusAddr{conn.RemoteAddr()})
			time.AfterFunc(surplusLife, func() { surplus.Close() })
			return surplus, nil
		}
		conn.Close()
	}
}

// surplusAddr marks the calls of a connection that is over the limit.
type surplusAddr struct{ net.Addr }

type countedConn struct {
	net.Conn
	remote  net.Addr
	release func()
}

func count(conn net.Conn, open *atomic.Int64, remote net.Addr) net.Conn {
	open.Add(1)
	return &countedConn{conn, remote, sync.OnceFunc(func() { open.Add(-1) })}
}

func (c *countedConn) RemoteAddr() net.Addr { return c.remote }

func (c *countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
