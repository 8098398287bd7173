package membership

import (
	"bytes"
	"context"
	"errors"
	"net"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/tarn-db/tarn/internal/mesh"
)

const (
	gossipService = "gossip"
	packetBacklog = 256 // packets awaiting memberlist; more are dropped, as UDP would
)

// placeholder stands for the IP address that memberlist wants of every node.
// Nothing is ever sent to it: the transport goes by name.
var placeholder = &net.TCPAddr{IP: net.IPv4zero, Port: 1}

var errNameless = errors.New("gossip needs a node's name")

// transport carries gossip over the mesh. So a node needs one port, TLS covers
// gossip, and a probe tests the very link that pages travel on.
type transport struct {
	mesh    *mesh.Mesh
	streams *mesh.Inbox
	packets chan *memberlist.Packet
}

func newTransport(m *mesh.Mesh) *transport {
	t := &transport{m, m.Inbox(gossipService), make(chan *memberlist.Packet, packetBacklog)}
	m.Receive(mesh.Gossip, func(from string, payload []byte) {
		select {
		case t.packets <- &memberlist.Packet{Buf: bytes.Clone(payload), From: mesh.Addr(from), Timestamp: time.Now()}:
		default:
		}
	})
	return t
}

func (t *transport) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	t.mesh.SendOn(mesh.Gossip, to.Name, packet)
	return time.Now(), nil
}

func (t *transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return t.mesh.Dial(ctx, to.Name, gossipService)
}

func (*transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return placeholder.IP, placeholder.Port, nil
}

func (*transport) WriteTo([]byte, string) (time.Time, error)           { return time.Time{}, errNameless }
func (*transport) DialTimeout(string, time.Duration) (net.Conn, error) { return nil, errNameless }
func (t *transport) PacketCh() <-chan *memberlist.Packet               { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn                         { return t.streams.Conns }

func (t *transport) Shutdown() error {
	t.streams.Close()
	return nil
}
