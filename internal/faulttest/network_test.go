package faulttest

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/clustertest"
)

const (
	// clients is the end of a link that is no node.
	clients = -1
	// cut is the delay of a link that delivers nothing.
	cut = time.Duration(-1)
	// giveUp is how long bytes wait at a cut before their connection breaks, as a node's TCP settings would have it.
	giveUp = 5 * time.Second
)

// link is one direction between two nodes, or between a node and the clients.
type link struct{ from, to int }

// network stands between the nodes. Each advertises the address of a proxy, so
// that every byte to it passes here.
type network struct {
	t testing.TB

	mu     sync.Mutex
	peers  []string // the nodes' advertised addresses
	delays map[link]time.Duration
	conns  map[net.Conn]link
}

func newNetwork(t testing.TB) *network {
	n := &network{t: t, delays: map[link]time.Duration{}, conns: map[net.Conn]link{}}
	t.Cleanup(func() { n.reset(everyLink) })
	return n
}

// addNode returns the proxies for the next node's peer and client ports.
func (n *network) addNode(peerAddr, clientAddr string) (peerProxy, clientProxy string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	node := len(n.peers)
	peerProxy = n.listen(func(conn net.Conn) {
		var hello bytes.Buffer
		if from, ok := n.identify(io.TeeReader(conn, &hello)); ok {
			n.relay(conn, io.MultiReader(&hello, conn), link{from, node}, peerAddr)
		}
	})
	n.peers = append(n.peers, peerProxy)
	return peerProxy, n.listen(func(conn net.Conn) { n.relay(conn, conn, link{clients, node}, clientAddr) })
}

func (n *network) listen(handle func(net.Conn)) (addr string) {
	listener, err := net.Listen("tcp", clustertest.FreeAddr(n.t))
	must(n.t, err)
	n.t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

// identify reads the hello that opens a peer connection, to learn who dialled.
func (n *network) identify(conn io.Reader) (node int, ok bool) {
	var header struct {
		Magic   [4]byte
		Version uint16
		Length  uint32
	}
	var hello struct{ From string }
	if binary.Read(conn, binary.LittleEndian, &header) != nil ||
		json.NewDecoder(io.LimitReader(conn, int64(header.Length))).Decode(&hello) != nil {
		return 0, false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	node = slices.Index(n.peers, hello.From)
	return node, node >= 0
}

func (n *network) relay(caller net.Conn, said io.Reader, l link, addr string) {
	if !n.cross(l) {
		return
	}
	callee, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer callee.Close()
	n.mu.Lock()
	n.conns[caller] = l
	n.mu.Unlock()

	ended := make(chan struct{}, 2)
	go n.pump(callee, said, l, ended)
	go n.pump(caller, callee, link{l.to, l.from}, ended)
	<-ended

	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.conns, caller)
}

// pump copies one direction. The news that a connection has closed must cross the link too.
func (n *network) pump(to io.Writer, from io.Reader, l link, ended chan<- struct{}) {
	defer func() { ended <- struct{}{} }()
	for buf := make([]byte, 32<<10); ; {
		count, readErr := from.Read(buf)
		if !n.cross(l) {
			return
		}
		if _, err := to.Write(buf[:count]); err != nil || readErr != nil {
			return
		}
	}
}

// cross takes as long as the link does, and reports whether it came through.
func (n *network) cross(l link) bool {
	for began := time.Now(); time.Since(began) < giveUp; time.Sleep(20 * time.Millisecond) {
		n.mu.Lock()
		delay := n.delays[l]
		n.mu.Unlock()
		if delay != cut {
			time.Sleep(delay)
			return true
		}
	}
	return false
}

// impair gives a delay, or a cut, to the chosen links between nodes.
func (n *network) impair(delay time.Duration, chosen func(link) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for from := range n.peers {
		for to := range n.peers {
			if l := (link{from, to}); from != to && chosen(l) {
				n.delays[l] = delay
			}
		}
	}
}

// strand cuts the clients off from a node.
func (n *network) strand(node int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.delays[link{clients, node}], n.delays[link{node, clients}] = cut, cut
}

// reset breaks the connections on the chosen links, with whatever they carry.
func (n *network) reset(chosen func(link) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for conn, l := range n.conns {
		if chosen(l) {
			conn.Close()
		}
	}
}

func (n *network) heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.delays)
}

func everyLink(link) bool { return true }

func touching(node int) func(link) bool {
	return func(l link) bool { return l.from == node || l.to == node }
}
