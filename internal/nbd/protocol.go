package nbd

import (
	"encoding/binary"
	"errors"

	"github.com/tarn-db/tarn/internal/errs"
)

// The names below follow the specification's, less the NBD_ prefix.

var be = binary.BigEndian

const (
	magicGreeting        = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption          = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply     = 0x3e889045565a9
	magicRequest         = 0x25609513
	magicSimpleReply     = 0x67446698
	magicStructuredReply = 0x668e33ef
)

// Handshake flags, the same bits in both directions.
const (
	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1
)

// Transmission flags.
const (
	flagHasFlags        = 1 << 0
	flagSendFlush       = 1 << 2
	flagSendFUA         = 1 << 3
	flagSendTrim        = 1 << 5
	flagSendWriteZeroes = 1 << 6
	flagCanMultiConn    = 1 << 8
)

type option uint32

const (
	optExportName      option = 1
	optAbort           option = 2
	optList            option = 3
	optStartTLS        option = 5
	optInfo            option = 6
	optGo              option = 7
	optStructuredReply option = 8
	optListMetaContext option = 9
	optSetMetaContext  option = 10
)

type optionReply uint32

const (
	repAck         optionReply = 1
	repServer      optionReply = 2
	repInfo        optionReply = 3
	repMetaContext optionReply = 4
	repErrUnsup    optionReply = 1<<31 + 1
	repErrPolicy   optionReply = 1<<31 + 2
	repErrInvalid  optionReply = 1<<31 + 3
	repErrTLSReqd  optionReply = 1<<31 + 5
	repErrUnknown  optionReply = 1<<31 + 6
	repErrTooBig   optionReply = 1<<31 + 9
)

const (
	infoExport    = 0
	infoBlockSize = 3
)

// The one metadata context: which parts of an export are holes.
const (
	allocationContext   = "base:allocation"
	allocationContextID = 1
	stateHole           = 1 << 0
	stateZero           = 1 << 1
)

type command uint16

const (
	cmdRead        command = 0
	cmdWrite       command = 1
	cmdDisc        command = 2
	cmdFlush       command = 3
	cmdTrim        command = 4
	cmdWriteZeroes command = 6
	cmdBlockStatus command = 7
)

const (
	cmdFlagFUA    = 1 << 0
	cmdFlagNoHole = 1 << 1
	cmdFlagReqOne = 1 << 3
)

// Chunks of structured replies.
const (
	replyFlagDone    = 1 << 0
	replyNone        = 0
	replyOffsetData  = 1
	replyBlockStatus = 5
	replyError       = 1<<15 + 1
)

// errno is an error as the protocol reports it.
type errno uint32

const (
	errIO       errno = 5
	errInval    errno = 22
	errNoSpace  errno = 28
	errShutdown errno = 108
)

func errnoOf(err error) errno {
	switch {
	case errors.Is(err, errs.ErrVolumeFull), errors.Is(err, errs.ErrTooLarge):
		return errNoSpace
	case errors.Is(err, errs.ErrClosed):
		return errShutdown
	}
	return errIO
}

// fields takes an option's data apart. After a short read, ok stays false.
type fields struct {
	rest []byte
	ok   bool
}

func (f *fields) bytes(n uint64) []byte {
	if !f.ok || n > uint64(len(f.rest)) {
		f.ok = false
		return nil
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *fields) number(size uint64) (n uint64) {
	for _, b := range f.bytes(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (f *fields) string() string { return string(f.bytes(f.number(4))) }

// whole reports whether the data held exactly the fields that were taken.
func (f *fields) whole() bool { return f.ok && len(f.rest) == 0 }
