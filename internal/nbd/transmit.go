package nbd

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tarn-db/tarn/internal/errs"
)

const (
	requestSize  = 28
	socketBuffer = 256 << 10
)

// request is one command, from its arrival until its reply is sent.
type request struct {
	flags   uint16
	command command
	cookie  uint64
	offset  uint64
	length  uint32

	buffer *[]byte // pooled; nil unless the request moves data

	errno   errno
	why     string // the text that goes with errno
	payload []byte // of the reply
}

// session is a connection in the transmission phase. One goroutine reads
// requests, workers carry them out, and one goroutine writes the replies, as
// many to a system call as are ready.
type session struct {
	conn        net.Conn
	disk        Disk
	size        uint64
	structured  bool
	blockStatus bool // was negotiated for this export
	logger      *slog.Logger
	logFailure  sync.Once

	room, serverRoom *semaphore.Weighted // bytes of buffers, for this connection and for all
	work             chan *request
	replies          chan *request
	workers          sync.WaitGroup
}

// transmit serves the export that a handshake has chosen, until the connection ends.
func transmit(ctx context.Context, h *handshake) error {
	s := &session{
		conn: h.conn, disk: h.disk, size: uint64(h.size),
		structured: h.structured, blockStatus: h.statusFor != nil && *h.statusFor == h.name,
		logger:     h.server.Logger.With("export", h.name),
		room:       semaphore.NewWeighted(maxBuffered),
		serverRoom: h.server.room,
		work:       make(chan *request),
		replies:    make(chan *request, maxRequests),
	}
	sent := make(chan error)
	go func() { sent <- s.send() }()
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	err := s.receive(ctx)
	if err != nil && h.server.closing.Err() == nil {
		abandon() // the client may be writing the same blocks over a new connection
	}
	close(s.work)
	s.workers.Wait()
	close(s.replies)
	if sendErr := <-sent; sendErr != nil {
		return sendErr
	}
	return err
}

// receive returns nil when the client says that it has finished.
func (s *session) receive(ctx context.Context) error {
	in := bufio.NewReaderSize(s.conn, socketBuffer)
	for started := 0; ; {
		r, err := s.readRequest(ctx, in)
		if err != nil || r.command == cmdDisc {
			return err
		}
		if r.errno != 0 {
			s.replies <- r
			continue
		}
		select {
		case s.work <- r: // to an idle worker
		default:
			if started < maxRequests {
				started++
				s.workers.Go(func() { s.serve(ctx, r) })
			} else {
				s.work <- r
			}
		}
	}
}

// serve carries out r and later requests. Workers last as long as the
// connection, since a fresh goroutine would have to grow its stack each time.
func (s *session) serve(ctx context.Context, r *request) {
	for ; r != nil; r = <-s.work {
		if err := s.execute(ctx, r); err != nil {
			r.errno, r.why = errnoOf(err), err.Error()
			s.logFailure.Do(func() { s.logger.Warn("an NBD request failed", "error", err) })
			if errors.Is(err, errs.ErrUnavailable) || errors.Is(err, errs.ErrOutcomeUnknown) {
				s.conn.Close()
			}
		}
		s.replies <- r
	}
}

// readRequest sets the errno of a request that cannot be carried out.
func (s *session) readRequest(ctx context.Context, in *bufio.Reader) (*request, error) {
	header, err := in.Peek(requestSize)
	if err != nil {
		return nil, err
	}
	if be.Uint32(header) != magicRequest {
		return nil, errors.New("a request has the wrong magic number")
	}
	r := &request{
		flags: be.Uint16(header[4:]), command: command(be.Uint16(header[6:])),
		cookie: be.Uint64(header[8:]), offset: be.Uint64(header[16:]), length: be.Uint32(header[24:]),
	}
	_, _ = in.Discard(requestSize) // cannot fail after Peek
	if r.command == cmdDisc {
		return r, nil
	}
	if r.errno, r.why = s.vet(r); r.errno != 0 {
		if r.command == cmdWrite {
			_, err = io.CopyN(io.Discard, in, int64(r.length))
		}
		return r, err
	}
	if r.command == cmdRead || r.command == cmdWrite {
		r.buffer, err = s.takeBuffer(ctx, r.length)
	}
	if r.command == cmdWrite && err == nil {
		err = s.readPayload(in, r)
	}
	return r, err
}

func (s *session) readPayload(in *bufio.Reader, r *request) error {
	if in.Buffered() < int(r.length) {
		defer time.AfterFunc(stallTimeout, func() { s.conn.Close() }).Stop()
	}
	_, err := io.ReadFull(in, r.data())
	if err != nil {
		s.returnBuffer(r.buffer)
	}
	return err
}

func (r *request) data() []byte { return (*r.buffer)[:r.length] }
