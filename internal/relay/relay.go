// Package relay puts a slow or broken link between clients and a node, for
// benchmarks and tests.
package relay

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
)

const (
	readSize = 32 << 10
	// maxInFlight bounds the reads on their way in one direction.
	maxInFlight = 256
)

// Medium is a network on which all that share it take turns. The zero value adds no delay.
type Medium struct {
	Delay         time.Duration // one way
	BitsPerSecond float64       // 0 for no limit

	mu        sync.Mutex
	busyUntil time.Time
}

// arrival returns when bytes that are sent now come out at the other end.
func (m *Medium) arrival(size int) time.Time {
	sent := time.Now()
	if m.BitsPerSecond > 0 {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.busyUntil.After(sent) {
			sent = m.busyUntil
		}
		sent = sent.Add(time.Duration(float64(8*size) / m.BitsPerSecond * float64(time.Second)))
		m.busyUntil = sent
	}
	return sent.Add(m.Delay)
}

// Fault is a set of things that are wrong with a link.
type Fault uint8

// The faults. Bytes that are held go on when the fault is lifted.
const (
	None         Fault = 0
	HoldRequests Fault = 1 << iota
	HoldReplies
	CutClients // closes the clients' ends of all connections, and of new ones
)

// Relay passes connections on to one address.
type Relay struct {
	listener net.Listener
	medium   *Medium
	ctx      context.Context
	stop     context.CancelFunc

	mu       sync.Mutex
	fault    Fault
	inFlight int // bytes
	changed  sched.Change
	clients  map[net.Conn]bool
}

// Start listens on a free port of the loopback interface.
func Start(target string, medium *Medium) (*Relay, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r := &Relay{listener: listener, medium: medium, clients: map[net.Conn]bool{}}
	r.ctx, r.stop = context.WithCancel(context.Background())
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go r.serve(client, target)
		}
	}()
	return r, nil
}

// Addr is what clients connect to.
func (r *Relay) Addr() string { return r.listener.Addr().String() }

// Close ends all connections.
func (r *Relay) Close() {
	r.listener.Close()
	r.stop()
	r.Set(CutClients)
}

// Set replaces the link's faults.
func (r *Relay) Set(fault Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fault = fault
	if fault&CutClients != 0 {
		for client := range r.clients {
			client.Close()
		}
	}
	r.changed.Announce()
}

// InFlight returns how many bytes have been sent and have not arrived.
func (r *Relay) InFlight() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.inFlight
}

func (r *Relay) serve(client net.Conn, target string) {
	defer client.Close()
	r.mu.Lock()
	cut := r.fault&CutClients != 0
	r.clients[client] = true
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.clients, client)
	}()
	if cut {
		return
	}
	node, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer node.Close()
	var directions sync.WaitGroup
	directions.Go(func() { r.carry(client, node, HoldRequests) })
	directions.Go(func() { r.carry(node, client, HoldReplies) })
	directions.Wait()
}

// carry copies one direction. The end of the connection is held and delayed like its bytes.
func (r *Relay) carry(from, to net.Conn, hold Fault) {
	type packet struct {
		data    []byte
		arrival time.Time
	}
	packets := make(chan packet, maxInFlight)
	go func() {
		defer close(packets)
		for buffer := make([]byte, readSize); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			r.count(n)
			packets <- packet{bytes.Clone(buffer[:n]), r.medium.arrival(n)}
		}
	}()
	for p := range packets {
		time.Sleep(time.Until(p.arrival))
		r.await(hold)
		r.count(-len(p.data))
		_, _ = to.Write(p.data) // the other direction notices a closed end
	}
	r.await(hold)
	_ = to.(*net.TCPConn).CloseWrite() // likewise
}

func (r *Relay) count(size int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.inFlight += size
}

func (r *Relay) await(lifted Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.fault&lifted != 0 && r.ctx.Err() == nil {
		changed := r.changed.Next()
		r.mu.Unlock()
		<-changed
		r.mu.Lock()
	}
}
