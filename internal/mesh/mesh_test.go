package mesh

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
)

func listen(t testing.TB, config Config) *Mesh {
	if config.Listen == "" {
		config.Listen = "127.0.0.1:0"
	}
	config.Logger = slog.New(slog.DiscardHandler)
	m, err := Listen(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

func TestCrossingDialsLoseAndReorderNothing(t *testing.T) {
	const count = 200
	for range 20 {
		nodes := []*Mesh{listen(t, Config{}), listen(t, Config{})}
		done := make(chan struct{}, 4)
		for _, m := range nodes {
			next := map[string]*uint32{nodes[0].Addr(): new(uint32), nodes[1].Addr(): new(uint32)}
			m.Receive(Protocol, func(from string, payload []byte) {
				if got := binary.LittleEndian.Uint32(payload); got != *next[from] {
					t.Errorf("message %d came in place of %d", got, *next[from])
				}
				if *next[from]++; *next[from] == count {
					done <- struct{}{}
				}
			})
		}
		var senders sync.WaitGroup
		for _, m := range nodes {
			senders.Go(func() {
				for i := range count {
					payload := make([]byte, 4+i/(count-1)*3*readBuffer)
					binary.LittleEndian.PutUint32(payload, uint32(i))
					m.Send(nodes[0].Addr(), payload)
					m.Send(nodes[1].Addr(), payload)
				}
			})
		}
		senders.Wait()
		for range cap(done) {
			select {
			case <-done:
			case <-time.After(time.Minute):
				t.Fatal("messages were lost")
			}
		}
	}
}

func TestReconnectsToRestartedPeer(t *testing.T) {
	sender, addr := listen(t, Config{}), ""
	for range 3 {
		receiver, got := listen(t, Config{Listen: addr}), make(chan struct{})
		addr = receiver.Addr()
		arrived := sync.OnceFunc(func() { close(got) })
		receiver.Receive(Protocol, func(string, []byte) { arrived() })
		for waiting := true; waiting; {
			sender.Send(addr, nil)
			select {
			case <-got:
				waiting = false
			case <-time.After(5 * time.Millisecond):
			}
		}
		receiver.Close()
	}
}

func TestQueueIsBounded(t *testing.T) {
	m := listen(t, Config{})
	p := &peer{mesh: m, writing: maxQueue - 100}
	p.enqueue(Protocol, make([]byte, 60))
	p.enqueue(Protocol, make([]byte, 60))
	if len(p.queue) != frameHeader+60 || m.Overflows() != 1 {
		t.Errorf("%d bytes are queued, after %d overflows", len(p.queue), m.Overflows())
	}
}

func TestCallsAndRefusals(t *testing.T) {
	const shout Call[string, string] = "shout"
	server := listen(t, Config{})
	shout.Handle(server, func(_ context.Context, text string) (string, error) { return strings.ToUpper(text), nil })
	if got, err := shout.Ask(t.Context(), listen(t, Config{}), server.Addr(), "hi"); got != "HI" || err != nil {
		t.Errorf("reply %q, %v", got, err)
	}

	other := uuid.New()
	_, err := shout.Ask(t.Context(), listen(t, Config{Volume: other}), server.Addr(), "hi")
	if !errors.Is(err, ErrIncompatible) || !strings.Contains(err.Error(), other.String()) {
		t.Errorf("another volume: %v", err)
	}

	conn, err := net.Dial("tcp", server.Addr())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	var v verdict
	_, err = conn.Write([]byte(magic + "\x09\x00\x00\x00\x00\x00"))
	if err = errors.Join(err, readLetter(conn, maxHello, &v)); err != nil || !strings.Contains(v.Refusal, "version 9") {
		t.Errorf("another version: %+v, %v", v, err)
	}
}

func BenchmarkRoundTrip(b *testing.B) {
	for name, inFlight := range map[string]int{"alone": 1, "64": 64} {
		b.Run(name, func(b *testing.B) {
			client, server := listen(b, Config{}), listen(b, Config{})
			window, payload := make(chan struct{}, inFlight), make([]byte, 64)
			server.Receive(Protocol, server.Send)
			client.Receive(Protocol, func(string, []byte) { <-window })
			b.ReportAllocs()
			for b.Loop() {
				window <- struct{}{}
				client.Send(server.Addr(), payload)
			}
		})
	}
}
