package nbd

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
)

const diskSize = 2 * MaxPayload

// memory is one export, "disk". If gate is set, writes wait for it.
type memory struct {
	mu      sync.Mutex
	data    []byte
	gate    chan struct{}
	failure error
}

func (m *memory) List(context.Context) ([]string, error) { return []string{"disk"}, nil }

func (m *memory) Open(_ context.Context, name string) (Disk, int64, error) {
	if name != "disk" {
		return nil, 0, errs.ErrNotFound
	}
	return m, diskSize, nil
}

func (m *memory) ReadAt(_ context.Context, p []byte, off int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return copy(p, m.data[off:]), m.failure
}

func (m *memory) WriteAt(ctx context.Context, p []byte, off int64) (int, error) {
	if m.gate != nil {
		select {
		case <-m.gate:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return copy(m.data[off:], p), m.failure
}

func (m *memory) Zero(ctx context.Context, off, n int64) error {
	_, err := m.WriteAt(ctx, make([]byte, n), off)
	return err
}

func (m *memory) Runs(_ context.Context, _, n int64, yield func(int64, bool)) error {
	yield(n/2, false)
	yield(n-n/2, true)
	return nil
}

func serve(t testing.TB, m *memory) (*Server, string) {
	m.data = make([]byte, diskSize)
	path := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	s := Serve(listener, Config{Exports: m, Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(func() { s.Shutdown(t.Context()) })
	return s, path
}

// peer is a client that can send anything.
type peer struct {
	net.Conn
	t testing.TB
}

func dial(t testing.TB, path string) *peer {
	conn, err := net.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	p := &peer{conn, t}
	if greeting := p.take(18); string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
		t.Fatalf("greeting %q", greeting)
	}
	return p
}

func (p *peer) put(values ...any) {
	p.t.Helper()
	var b []byte
	for _, v := range values {
		b, _ = binary.Append(b, be, v)
	}
	if _, err := p.Write(b); err != nil {
		p.t.Fatal(err)
	}
}

func (p *peer) take(n int) []byte {
	p.t.Helper()
	b := make([]byte, n)
	if _, err := io.ReadFull(p, b); err != nil {
		p.t.Fatal(err)
	}
	return b
}

// ask returns an option's last reply, and the data of those before it.
func (p *peer) ask(o option, data string) (last optionReply, before []string) {
	p.put(uint64(magicOption), o, uint32(len(data)), []byte(data))
	for {
		header := p.take(20)
		last, body := optionReply(be.Uint32(header[12:])), p.take(int(be.Uint32(header[16:])))
		if last == repAck || last >= 1<<31 {
			return last, before
		}
		before = append(before, string(body))
	}
}

const goDisk = "\x00\x00\x00\x04disk\x00\x00"

func attach(t testing.TB, path string) *peer {
	p := dial(t, path)
	p.put(uint32(flagFixedNewstyle))
	if reply, _ := p.ask(optGo, goDisk); reply != repAck {
		t.Fatalf("GO: %#x", reply)
	}
	return p
}

func (p *peer) request(c command, flags uint16, cookie, off uint64, n uint32, data []byte) {
	p.put(uint32(magicRequest), flags, c, cookie, off, n, data)
}

func (p *peer) reply() (errno, uint64) {
	b := p.take(16)
	return errno(be.Uint32(b[4:])), be.Uint64(b[8:])
}

func (p *peer) wantClosed() {
	p.t.Helper()
	var timeout net.Error
	if n, err := p.Read(make([]byte, 1)); n > 0 || errors.As(err, &timeout) && timeout.Timeout() {
		p.t.Fatalf("the connection is still open: %d, %v", n, err)
	}
}

func TestOptions(t *testing.T) {
	_, path := serve(t, &memory{})
	p := dial(t, path)
	p.put(uint32(flagFixedNewstyle))
	for _, c := range []struct {
		name    string
		option  option
		data    string
		want    optionReply
		replies int
	}{
		{"list", optList, "", repAck, 1},
		{"list with data", optList, "x", repErrInvalid, 0},
		{"unknown option", 99, "data", repErrUnsup, 0},
		{"oversized option", optInfo, string(make([]byte, maxOption+1)), repErrTooBig, 0},
		{"TLS without certificates", optStartTLS, "", repErrPolicy, 0},
		{"name longer than the option", optGo, "\xff\xff\xff\xffdisk\x00\x00", repErrInvalid, 0},
		{"missing requests", optGo, "\x00\x00\x00\x04disk\x00\x01", repErrInvalid, 0},
		{"unknown export", optGo, "\x00\x00\x00\x01x\x00\x00", repErrUnknown, 0},
		{"contexts too early", optSetMetaContext, goDisk + "\x00\x00", repErrInvalid, 0},
		{"structured replies", optStructuredReply, "", repAck, 0},
		{"all contexts", optListMetaContext, goDisk + "\x00\x00", repAck, 1},
		{"endless queries", optSetMetaContext, "\x00\x00\x00\x00\xff\xff\xff\xff", repErrInvalid, 0},
		{"info", optInfo, goDisk, repAck, 2},
		{"abort", optAbort, "", repAck, 0},
	} {
		if got, replies := p.ask(c.option, c.data); got != c.want || len(replies) != c.replies {
			t.Errorf("%s: %#x after %q, want %#x after %d replies", c.name, got, replies, c.want, c.replies)
		}
	}
	p.wantClosed()
}

func TestExportNameServesOldClients(t *testing.T) {
	_, path := serve(t, &memory{})
	p := dial(t, path)
	p.put(uint32(0), uint64(magicOption), optExportName, uint32(4), []byte("disk"))
	if size := be.Uint64(p.take(10 + 124)); size != diskSize {
		t.Fatalf("size %d", size)
	}
	p.request(cmdFlush, 0, 7, 0, 0, nil)
	if errno, cookie := p.reply(); errno != 0 || cookie != 7 {
		t.Fatalf("flush: error %d, cookie %d", errno, cookie)
	}
}

func TestBadRequestsGetErrorsAndChangeNothing(t *testing.T) {
	m := &memory{}
	_, path := serve(t, m)
	p := attach(t, path)
	for _, c := range []struct {
		name    string
		command command
		flags   uint16
		off     uint64
		n       uint32
		want    errno
	}{
		{"read past the end", cmdRead, 0, diskSize - 1, 2, errInval},
		{"offset that wraps", cmdRead, 0, 1<<64 - 1, 2, errInval},
		{"write past the end", cmdWrite, 0, diskSize - 1, 2, errNoSpace},
		{"zeroes past the end", cmdWriteZeroes, 0, diskSize, 1, errNoSpace},
		{"trim past the end", cmdTrim, 0, diskSize, 1, errInval},
		{"oversized read", cmdRead, 0, 0, MaxPayload + 1, errInval},
		{"oversized write", cmdWrite, 0, 0, MaxPayload + 1, errInval},
		{"unknown command", 99, 0, 0, 0, errInval},
		{"misplaced flag", cmdWrite, cmdFlagNoHole, 0, 1, errInval},
		{"block status unasked", cmdBlockStatus, 0, 0, 1, errInval},
		{"empty read", cmdRead, cmdFlagFUA, diskSize, 0, 0},
	} {
		var data []byte
		if c.command == cmdWrite {
			data = bytes.Repeat([]byte{1}, int(c.n))
		}
		p.request(c.command, c.flags, 0, c.off, c.n, data)
		if got, _ := p.reply(); got != c.want {
			t.Errorf("%s: error %d, want %d", c.name, got, c.want)
		}
	}
	if bytes.IndexByte(m.data, 1) >= 0 {
		t.Error("a refused write reached the disk")
	}
}

func TestMalformedInputClosesOnlyItsConnection(t *testing.T) {
	_, path := serve(t, &memory{})
	bystander := attach(t, path)

	badFlags, badOption, badRequest := dial(t, path), dial(t, path), attach(t, path)
	badFlags.put(uint32(1 << 9))
	badOption.put(uint32(flagFixedNewstyle), make([]byte, 16))
	badRequest.put(make([]byte, requestSize))
	for _, p := range []*peer{badFlags, badOption, badRequest} {
		p.wantClosed()
	}
	cutShort := attach(t, path)
	cutShort.request(cmdWrite, 0, 0, 0, 4, []byte("ab"))
	_ = cutShort.Conn.(*net.UnixConn).CloseWrite()
	cutShort.wantClosed()

	bystander.request(cmdRead, 0, 0, 0, 4, nil)
	if errno, _ := bystander.reply(); errno != 0 || !bytes.Equal(bystander.take(4), make([]byte, 4)) {
		t.Fatalf("error %d, or half a write was applied", errno)
	}
}

func TestReadsOvertakeASlowWriteWhichShutdownAnswers(t *testing.T) {
	m := &memory{gate: make(chan struct{})}
	server, path := serve(t, m)
	p := attach(t, path)
	p.request(cmdWrite, 0, 1, 0, 2, []byte("hi"))
	p.request(cmdRead, 0, 2, 100, 1, nil)
	if _, cookie := p.reply(); cookie != 2 {
		t.Fatalf("first reply is to request %d", cookie)
	}
	p.take(1)

	go server.Shutdown(t.Context())
	<-server.closing.Done()
	close(m.gate)
	if errno, cookie := p.reply(); errno != 0 || cookie != 1 {
		t.Fatalf("error %d, cookie %d", errno, cookie)
	}
	p.wantClosed()
}

func TestAWriteEndsWithItsConnection(t *testing.T) {
	m := &memory{gate: make(chan struct{})}
	_, path := serve(t, m)
	p := attach(t, path)
	p.request(cmdWrite, 0, 0, 0, 1, []byte{1})
	_ = p.Conn.(*net.UnixConn).CloseWrite()
	if errno, _ := p.reply(); errno != errIO {
		t.Errorf("the abandoned write got error %d", errno)
	}

	_, path = serve(t, &memory{failure: errs.ErrOutcomeUnknown})
	p = attach(t, path)
	p.request(cmdWrite, 0, 0, 0, 1, []byte{1})
	p.wantClosed()
}

func TestStructuredRepliesCarryRunsAndReasons(t *testing.T) {
	_, path := serve(t, &memory{failure: errs.ErrVolumeFull})
	p := dial(t, path)
	p.put(uint32(flagFixedNewstyle))
	p.ask(optStructuredReply, "")
	p.ask(optSetMetaContext, "\x00\x00\x00\x04disk\x00\x00\x00\x01\x00\x00\x00\x0f"+allocationContext)
	p.ask(optGo, goDisk)
	chunk := func() (uint16, string) {
		header := p.take(20)
		return be.Uint16(header[6:]), string(p.take(int(be.Uint32(header[16:]))))
	}

	p.request(cmdBlockStatus, cmdFlagReqOne, 0, 0, 16, nil)
	if kind, body := chunk(); kind != replyBlockStatus || body != "\x00\x00\x00\x01\x00\x00\x00\x08\x00\x00\x00\x00" {
		t.Errorf("block status: chunk %d, %q", kind, body)
	}
	p.request(cmdWrite, 0, 0, 0, 1, []byte{1})
	if kind, body := chunk(); kind != replyError || errno(body[3]) != errNoSpace || body[6:] != errs.ErrVolumeFull.Error() {
		t.Errorf("write: chunk %d, %q", kind, body)
	}
}
