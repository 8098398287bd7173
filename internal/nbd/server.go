// Package nbd serves disks over the Network Block Device protocol: fixed
// newstyle negotiation, STARTTLS, structured replies and block status.
//
// The server keeps no cache, and a Disk's writes are durable when they return.
// So flush and FUA have nothing left to do, and any number of connections may
// share an export.
package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// MaxPayload is the most that one request may read or write.
	MaxPayload = 32 << 20
	// MaxConnections is the most clients at once; more are disconnected.
	MaxConnections = 256

	preferredBlock = 4 << 10
	maxOption      = 64 << 10       // bytes of data with one option
	maxRequests    = 64             // in progress on one connection
	maxBuffered    = 2 * MaxPayload // by one connection
	maxAllBuffered = 8 * maxBuffered

	handshakeTimeout = 30 * time.Second
	stallTimeout     = time.Minute // for a client that stops within a write, or takes no replies
	acceptPause      = 100 * time.Millisecond
)

// Exports are the disks that a server offers.
type Exports interface {
	List(ctx context.Context) ([]string, error)
	Open(ctx context.Context, name string) (disk Disk, size int64, err error)
}

// Disk is an open export. Its methods are called concurrently, and only for
// ranges within its size. A change is durable, and seen by every later read, when
// its method returns. An error that matches errs.ErrUnavailable or
// errs.ErrOutcomeUnknown closes the connection, so that the client tries again.
type Disk interface {
	ReadAt(ctx context.Context, p []byte, off int64) (int, error)
	WriteAt(ctx context.Context, p []byte, off int64) (int, error)
	// Zero makes a range read as zeros, and gives up its space.
	Zero(ctx context.Context, off, n int64) error
	// Runs divides a non-empty prefix of a range into data and holes.
	Runs(ctx context.Context, off, n int64, yield func(length int64, hole bool)) error
}

// Config describes a server.
type Config struct {
	Exports Exports
	TLS     *tls.Config // if set, required of every client
	Logger  *slog.Logger
}

// Server serves the clients of one listener.
type Server struct {
	Config
	listener net.Listener
	tasks    sync.WaitGroup
	room     *semaphore.Weighted

	closing    context.Context // ends when no more requests are to be read
	beginClose context.CancelFunc
	working    context.Context // ends when those in progress are given up
	abandon    context.CancelFunc
}

// Serve takes over the listener, and serves it until Shutdown.
func Serve(listener net.Listener, c Config) *Server {
	s := &Server{Config: c, listener: listener, room: semaphore.NewWeighted(maxAllBuffered)}
	s.closing, s.beginClose = context.WithCancel(context.Background())
	s.working, s.abandon = context.WithCancel(context.Background())
	s.tasks.Go(s.accept)
	return s
}

// Shutdown answers the requests in progress until ctx ends, and disconnects every client.
func (s *Server) Shutdown(ctx context.Context) {
	s.beginClose()
	s.listener.Close()
	defer s.abandon()
	defer context.AfterFunc(ctx, s.abandon)()
	s.tasks.Wait()
}

func (s *Server) accept() {
	seats := make(chan struct{}, MaxConnections)
	for {
		socket, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.Logger.Warn("cannot accept an NBD client", "error", err)
			time.Sleep(acceptPause)
			continue
		}
		select {
		case seats <- struct{}{}:
			s.tasks.Go(func() {
				s.converse(socket)
				<-seats
			})
		default:
			s.Logger.Warn("refused an NBD client: too many connections", "limit", MaxConnections)
			socket.Close()
		}
	}
}

func (s *Server) converse(socket net.Conn) {
	h := &handshake{server: s, conn: socket}
	defer func() { h.conn.Close() }()

	_ = socket.SetDeadline(time.Now().Add(handshakeTimeout)) // fails only once closed, as will the next read
	stopReading := func() { _ = socket.SetReadDeadline(time.Now()) }
	defer context.AfterFunc(s.closing, stopReading)()
	defer context.AfterFunc(s.working, func() { socket.Close() })()

	err := h.negotiate()
	if err == nil {
		_ = socket.SetDeadline(time.Time{})
		if s.closing.Err() != nil {
			stopReading()
		}
		err = transmit(s.working, h)
	}
	if err != nil && !errors.Is(err, io.EOF) && s.closing.Err() == nil {
		s.Logger.Warn("closed an NBD connection", "client", socket.RemoteAddr().String(), "error", err)
	}
}
