// Package wire defines what nodes say to each other. docs/protocol.md shows the
// messages at work.
//
// A member and the leader of the global lock manager talk in a session, whose
// messages are numbered. Whoever sees a gap ends the session, and the member
// starts the next with a Report of all it holds; so within a session both sides
// may assume that every message arrives, in order. Messages outside a session
// are safe to lose, repeat and delay.
package wire

import (
	"fmt"
	"reflect"
	"sync"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/volume"
)

// MaxMessage is the size limit of one encoded message.
const MaxMessage = 32 << 20

const version = 1

// Transport carries encoded messages between nodes.
type Transport interface {
	// Send copies payload and never blocks. Messages to one address arrive in
	// order, or not at all. A message to oneself is delivered from another task.
	Send(addr string, payload []byte)
}

// Message is any of this package's messages.
type Message interface{ codec.Codable }

// Reign numbers the leaderships of the lock manager within a generation. It is
// the term of rule C3, made unique for each Barrier that a leader commits.
type Reign uint64

// Session numbers a member's sessions. Zero is outside any.
type Session uint64

// Envelope is a message with its routing.
type Envelope struct {
	Generation volume.Generation
	Member     volume.Incarnation // whose session this is
	Reign      Reign
	Session    Session
	Sequence   uint64
	Message    Message
}

// A message's position in these lists is its kind on the wire: add only at the end.
var (
	toGLM = []Message{
		&Join{}, &Report{}, &Heartbeat{}, &Lock{}, &Unlock{}, &Recalled{}, &Fetch{}, &Claim{}, &Yield{},
		&Have{}, &Miss{}, &Drop{}, &Clean{}, &Waits{}, &Recovered{}, &Settled{}, &Drained{}, &AskOutcome{}, &Flushed{},
		&Passed{},
	}
	toMember = []Message{
		&Welcome{}, &Refused{}, &Lead{}, &Expelled{}, &View{}, &Renew{}, &Grant{}, &Supply{}, &Recall{}, &Ship{},
		&Surrender{}, &Owned{}, &Moved{}, &Queued{}, &Abort{}, &Flush{}, &Cleaned{}, &Recover{}, &Outcome{}, &Image{},
		&AskRoom{}, &Room{},
	}
)

const firstToMember = 128

var kinds, types = func() (kinds map[reflect.Type]byte, types [256]reflect.Type) {
	kinds = map[reflect.Type]byte{}
	for first, list := range map[int][]Message{0: toGLM, firstToMember: toMember} {
		for i, m := range list {
			kinds[reflect.TypeOf(m)], types[first+i] = byte(first+i), reflect.TypeOf(m).Elem()
		}
	}
	return kinds, types
}()

// ForGLM reports whether a payload is for the lock manager, rather than the member.
func ForGLM(payload []byte) bool { return len(payload) > 1 && payload[1] < firstToMember }

// Code implements codec.Codable.
func (e *Envelope) Code(c *codec.Coder) {
	codec.Int(c, &e.Generation)
	codec.Int(c, &e.Member)
	codec.Int(c, &e.Reign)
	codec.Int(c, &e.Session)
	codec.Int(c, &e.Sequence)
	e.Message.Code(c)
}

// scratch is what encoding and decoding would otherwise allocate for each message.
type scratch struct {
	coder    codec.Coder
	envelope Envelope
	buf      []byte
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

func (s *scratch) recycle() {
	*s = scratch{buf: s.buf}
	scratches.Put(s)
}

// Decode reads an envelope. An Image in it points into payload.
func Decode(payload []byte) (Envelope, error) {
	switch {
	case len(payload) < 2:
		return Envelope{}, codec.ErrMalformed
	case payload[0] != version:
		return Envelope{}, fmt.Errorf("unknown message version %d", payload[0])
	case types[payload[1]] == nil:
		return Envelope{}, fmt.Errorf("unknown message kind %d", payload[1])
	}
	s := scratches.Get().(*scratch)
	defer s.recycle()
	s.envelope.Message = reflect.New(types[payload[1]]).Interface().(Message)
	err := s.coder.Decode(payload[2:], &s.envelope)
	return s.envelope, err
}

// Send hands the transport a version byte, a kind byte and then the fields.
func (e *Envelope) Send(t Transport, addr string) {
	s := scratches.Get().(*scratch)
	defer s.recycle()
	s.envelope = *e
	s.buf = s.coder.Append(append(s.buf[:0], version, kinds[reflect.TypeOf(e.Message)]), &s.envelope)
	t.Send(addr, s.buf)
}
