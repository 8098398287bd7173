package nbd

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"math/bits"
	"net"
	"runtime"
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
	conn       net.Conn
	disk       Disk
	size       uint64
	structured bool
	mapped     bool // block status was negotiated
	logger     *slog.Logger
	logFailure sync.Once

	room, serverRoom *semaphore.Weighted // bytes of buffers
	work             chan *request
	replies          chan *request
	workers          sync.WaitGroup
}

func transmit(ctx context.Context, h *handshake) error {
	s := &session{
		conn: h.conn, disk: h.disk, size: uint64(h.size),
		structured: h.structured, mapped: h.mapped != nil && *h.mapped == h.name,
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
		case s.work <- r:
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

// send writes replies until there are no more. After a failure it only drops them.
func (s *session) send() (err error) {
	out := bufio.NewWriterSize(impatient{s.conn}, socketBuffer)
	for r := range s.replies {
		// A bufio.Writer keeps its first error for Flush.
		_, _ = out.Write(s.appendReplyHeader(out.AvailableBuffer(), r))
		_, _ = out.Write(r.payload)
		if r.buffer != nil {
			s.returnBuffer(r.buffer)
		}
		if len(s.replies) == 0 {
			runtime.Gosched() // workers that are nearly done can share this system call
		}
		if len(s.replies) == 0 && err == nil {
			if err = out.Flush(); err != nil {
				s.conn.Close()
			}
		}
	}
	return err
}

// appendReplyHeader also settles r.payload, which is to follow the header.
func (s *session) appendReplyHeader(b []byte, r *request) []byte {
	if r.errno != 0 {
		r.payload = nil
	}
	if !s.structured {
		return be.AppendUint64(be.AppendUint32(be.AppendUint32(b, magicSimpleReply), uint32(r.errno)), r.cookie)
	}
	chunk := func(kind uint16, prefix int) []byte {
		b = be.AppendUint16(be.AppendUint16(be.AppendUint32(b, magicStructuredReply), replyFlagDone), kind)
		return be.AppendUint32(be.AppendUint64(b, r.cookie), uint32(prefix+len(r.payload)))
	}
	switch {
	case r.errno != 0:
		r.payload = message(r.why)
		return be.AppendUint16(be.AppendUint32(chunk(replyError, 6), uint32(r.errno)), uint16(len(r.payload)))
	case len(r.payload) == 0:
		return chunk(replyNone, 0)
	case r.command == cmdRead:
		return be.AppendUint64(chunk(replyOffsetData, 8), r.offset)
	}
	return be.AppendUint32(chunk(replyBlockStatus, 4), allocationContextID)
}

// impatient gives up on a client that stops reading.
type impatient struct{ conn net.Conn }

func (w impatient) Write(p []byte) (int, error) {
	if err := w.conn.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
		return 0, err
	}
	return w.conn.Write(p)
}

// buffers[i] holds buffers of 1<<i bytes.
var buffers [32]sync.Pool

func (s *session) takeBuffer(ctx context.Context, length uint32) (*[]byte, error) {
	class := bits.Len32(max(length, preferredBlock) - 1)
	if err := s.room.Acquire(ctx, 1<<class); err != nil {
		return nil, err
	}
	if err := s.serverRoom.Acquire(ctx, 1<<class); err != nil {
		return nil, err
	}
	if b, ok := buffers[class].Get().(*[]byte); ok {
		return b, nil
	}
	return new(make([]byte, 1<<class)), nil
}

func (s *session) returnBuffer(b *[]byte) {
	s.room.Release(int64(len(*b)))
	s.serverRoom.Release(int64(len(*b)))
	buffers[bits.TrailingZeros(uint(len(*b)))].Put(b)
}
