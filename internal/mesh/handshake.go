package mesh

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"
)

const (
	maxHello         = 4 << 10
	handshakeTimeout = 3 * time.Second
	// linkTimeout ends a connection whose peer acknowledges nothing. Without it
	// a healed link would wait out TCP's ever longer retransmission pauses.
	linkTimeout = 5 * time.Second
)

// ErrIncompatible marks a refusal that trying again cannot cure: another
// volume, another protocol version, TLS on one side only, or a wrong certificate.
var ErrIncompatible = errors.New("incompatible peer")

// hello is the dialler's letter, and verdict the answer. An empty verdict is a welcome.
type hello struct {
	Volume  uuid.UUID `json:"volume"`
	From    string    `json:"from"`
	Service string    `json:"service"`
	Insist  bool      `json:"insist,omitempty"` // see peer.offer
}

type verdict struct {
	Refusal      string `json:"refusal,omitempty"`
	Incompatible bool   `json:"incompatible,omitempty"`
	Crossed      bool   `json:"crossed,omitempty"`
}

func (m *Mesh) dial(ctx context.Context, addr string, h hello) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := m.config.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	watchLink(raw)
	conn := raw
	if m.config.ClientTLS != nil {
		conn = tls.Client(raw, m.config.ClientTLS)
	}
	h.Volume, h.From = m.config.Volume, m.Addr()
	disarm := context.AfterFunc(ctx, func() { raw.Close() })
	err = sendHello(conn, h)
	if !disarm() {
		err = ctx.Err()
	}
	if err != nil {
		raw.Close()
		return nil, fmt.Errorf("peer %s: %w", addr, err)
	}
	return conn, nil
}

func sendHello(conn net.Conn, h hello) error {
	var v verdict
	err := writeLetter(conn, h)
	if err == nil {
		err = readLetter(conn, maxHello, &v)
	}
	var plain tls.RecordHeaderError
	switch {
	case errors.As(err, &plain):
		return fmt.Errorf("%w: it does not speak TLS; give --tls to all nodes or to none", ErrIncompatible)
	case errors.Is(err, errForeign):
		return fmt.Errorf("%w: %w; use the address that the node has as --listen", ErrIncompatible, err)
	case isCertificateRefusal(err):
		return fmt.Errorf("%w: %w; give every node a directory from the same `tarn certs`", ErrIncompatible, err)
	case err != nil:
		return err
	case v.Crossed:
		return errCrossed
	case v.Incompatible:
		return fmt.Errorf("%w: %s", ErrIncompatible, v.Refusal)
	case v.Refusal != "":
		return errors.New(v.Refusal)
	}
	return nil
}

// isCertificateRefusal recognizes this side's verdict, and the alert that carries the other's.
func isCertificateRefusal(err error) bool {
	var op *net.OpError
	return errors.As(err, new(x509.UnknownAuthorityError)) || errors.As(err, &op) && op.Op == "remote error"
}

// receiveHello leaves a deadline on the connection, which welcome lifts.
func (m *Mesh) receiveHello(raw net.Conn) (conn net.Conn, h hello, err error) {
	defer context.AfterFunc(m.ctx, func() { raw.Close() })()
	watchLink(raw)
	if err := raw.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return nil, h, err
	}
	conn = raw
	if m.config.ServerTLS != nil {
		conn = tls.Server(raw, m.config.ServerTLS)
	}
	err = readLetter(conn, maxHello, &h)
	var plain tls.RecordHeaderError
	switch {
	case errors.As(err, &plain):
		conn, err = raw, errors.New("it requires TLS; give --tls to all nodes or to none")
	case errors.Is(err, ErrIncompatible), errors.Is(err, errForeign):
	case err != nil:
		return nil, h, err
	case h.Volume != m.config.Volume:
		err = fmt.Errorf("it serves volume %s, not %s; check --volume and --join", m.config.Volume, h.Volume)
	default:
		return conn, h, nil
	}
	refuse(conn, verdict{Refusal: err.Error(), Incompatible: true})
	return nil, h, err
}

func welcome(conn net.Conn) error {
	err := errors.Join(writeLetter(conn, verdict{}), conn.SetDeadline(time.Time{}))
	if err != nil {
		conn.Close()
	}
	return err
}

// refuse is a courtesy: the peer learns as much from the close.
func refuse(conn net.Conn, v verdict) {
	_ = writeLetter(conn, v)
	conn.Close()
}

// watchLink applies linkTimeout. A connection that cannot take it still works.
func watchLink(conn net.Conn) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: linkTimeout, Interval: time.Second})
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(linkTimeout.Milliseconds()))
		})
	}
}
