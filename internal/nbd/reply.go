package nbd

import (
	"bufio"
	"net"
	"runtime"
	"time"
)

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
		b = be.AppendUint32(b, magicSimpleReply)
		b = be.AppendUint32(b, uint32(r.errno))
		return be.AppendUint64(b, r.cookie)
	}
	switch {
	case r.errno != 0:
		r.payload = message(r.why)
		b = r.appendChunkHeader(b, replyError, 4+2)
		b = be.AppendUint32(b, uint32(r.errno))
		return be.AppendUint16(b, uint16(len(r.payload)))
	case len(r.payload) == 0:
		return r.appendChunkHeader(b, replyNone, 0)
	case r.command == cmdRead:
		return be.AppendUint64(r.appendChunkHeader(b, replyOffsetData, 8), r.offset)
	}
	return be.AppendUint32(r.appendChunkHeader(b, replyBlockStatus, 4), allocationContextID)
}

// appendChunkHeader starts the only chunk of a structured reply. The caller
// appends the fieldBytes that come before the payload.
func (r *request) appendChunkHeader(b []byte, kind uint16, fieldBytes int) []byte {
	b = be.AppendUint32(b, magicStructuredReply)
	b = be.AppendUint16(b, replyFlagDone)
	b = be.AppendUint16(b, kind)
	b = be.AppendUint64(b, r.cookie)
	return be.AppendUint32(b, uint32(fieldBytes+len(r.payload)))
}

// impatient gives up on a client that stops reading.
type impatient struct{ conn net.Conn }

func (w impatient) Write(p []byte) (int, error) {
	if err := w.conn.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
		return 0, err
	}
	return w.conn.Write(p)
}
