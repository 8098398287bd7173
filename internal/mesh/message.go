package mesh

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
)

// A frame is a little-endian word, the channel in its top bit and the length
// in the rest, and then the payload.
const (
	messageService = "messages"
	frameHeader    = 4
	channelShift   = 31

	// MaxMessage bounds one payload.
	MaxMessage = 32 << 20
	// maxQueue bounds the bytes held for one peer, those being written included.
	maxQueue = 256 << 20
	// readBuffer is the most that one read takes from a connection.
	readBuffer = 64 << 10
)

// Channel keeps the users of one connection apart.
type Channel uint8

// The channels.
const (
	Protocol Channel = iota
	Gossip
	channels
)

// Receiver is lent each payload for the call, and must not block.
type Receiver func(from string, payload []byte)

// Receive sets the receiver of a channel.
func (m *Mesh) Receive(c Channel, receive Receiver) { m.receivers[c].Store(&receive) }

// Send is SendOn for the Protocol channel.
func (m *Mesh) Send(addr string, payload []byte) { m.SendOn(Protocol, addr, payload) }

// SendOn queues a copy of payload, and never blocks. Messages to one address
// arrive in order while a connection lives; any may be dropped.
func (m *Mesh) SendOn(c Channel, addr string, payload []byte) { m.peer(addr).enqueue(c, payload) }

// Overflows counts the messages that were dropped at a full queue.
func (m *Mesh) Overflows() uint64 { return m.overflows.Load() }

func appendFrame(queue []byte, c Channel, payload []byte) []byte {
	queue = binary.LittleEndian.AppendUint32(queue, uint32(c)<<channelShift|uint32(len(payload)))
	return append(queue, payload...)
}

func parseHeader(header []byte) (c Channel, length int) {
	word := binary.LittleEndian.Uint32(header)
	return Channel(word >> channelShift), int(word &^ (1 << channelShift))
}

func (m *Mesh) deliver(c Channel, from string, payload []byte) {
	if receive := m.receivers[c].Load(); receive != nil {
		(*receive)(from, payload[:len(payload):len(payload)])
	}
}

// deliverBatch is the whole path of a node's messages to itself.
func (m *Mesh) deliverBatch(from string, batch []byte) {
	for len(batch) > 0 {
		c, length := parseHeader(batch)
		m.deliver(c, from, batch[frameHeader:frameHeader+length])
		batch = batch[frameHeader+length:]
	}
}

// deliverStream lends payloads straight from the read buffer where they fit.
func (m *Mesh) deliverStream(from string, stream io.Reader) error {
	r := bufio.NewReaderSize(stream, readBuffer)
	for {
		header, err := r.Peek(frameHeader)
		if err != nil {
			return err
		}
		c, length := parseHeader(header)
		var frame []byte
		switch n := frameHeader + length; {
		case length > MaxMessage:
			err = fmt.Errorf("a message of %d bytes is over the limit of %d", length, MaxMessage)
		case n > readBuffer:
			frame = make([]byte, n)
			_, err = io.ReadFull(r, frame)
		default:
			if frame, err = r.Peek(n); err == nil {
				_, err = r.Discard(n) // the bytes stay in place until the next read
			}
		}
		if err != nil {
			return err
		}
		m.deliver(c, from, frame[frameHeader:])
	}
}
