package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
)

// maxMessage keeps an error's text within the protocol's limit on strings.
const maxMessage = 4096

// handshake is a connection that is choosing its export. It reads without a
// buffer, so that nothing sent before STARTTLS can pass for encrypted.
type handshake struct {
	server *Server
	conn   net.Conn
	option option // the one being answered

	noZeroes   bool
	secured    bool
	structured bool
	statusFor  *string // the export for which block status was asked

	name string
	size int64
	disk Disk // set by the option that ends the handshake
}

// negotiate returns nil once an export is chosen, and io.EOF if the client gives up.
func (h *handshake) negotiate() error {
	ctx, cancel := context.WithTimeout(h.server.closing, handshakeTimeout)
	defer cancel()
	err := h.greet()
	for err == nil && h.disk == nil {
		err = h.nextOption(ctx)
	}
	return err
}

func (h *handshake) greet() error {
	const offered = flagFixedNewstyle | flagNoZeroes
	greeting := be.AppendUint64(be.AppendUint64(nil, magicGreeting), magicOption)
	if _, err := h.conn.Write(be.AppendUint16(greeting, offered)); err != nil {
		return err
	}
	var answer [4]byte
	if _, err := io.ReadFull(h.conn, answer[:]); err != nil {
		return err
	}
	flags := be.Uint32(answer[:])
	if flags&^offered != 0 {
		return fmt.Errorf("unknown client flags %#x", flags)
	}
	h.noZeroes = flags&flagNoZeroes != 0
	return nil
}

func (h *handshake) nextOption(ctx context.Context) error {
	var header [16]byte
	if _, err := io.ReadFull(h.conn, header[:]); err != nil {
		return err
	}
	if be.Uint64(header[:]) != magicOption {
		return errors.New("an option has the wrong magic number")
	}
	h.option = option(be.Uint32(header[8:]))
	length := be.Uint32(header[12:])
	if length > maxOption {
		if _, err := io.CopyN(io.Discard, h.conn, int64(length)); err != nil {
			return err
		}
		return h.refuse(repErrTooBig, fmt.Sprintf("an option may carry %d bytes at most", maxOption))
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(h.conn, data); err != nil {
		return err
	}
	return h.answer(ctx, data)
}

func (h *handshake) answer(ctx context.Context, data []byte) error {
	if h.server.TLS != nil && !h.secured && h.option != optStartTLS && h.option != optAbort {
		return h.refuse(repErrTLSReqd, "this server requires TLS and a client certificate")
	}
	if len(data) > 0 && (h.option == optList || h.option == optStartTLS || h.option == optStructuredReply) {
		return h.refuse(repErrInvalid, "this option takes no data")
	}
	switch h.option {
	case optAbort:
		_ = h.reply(repAck, nil) // the client need not wait for it
		return io.EOF
	case optStartTLS:
		return h.startTLS(ctx)
	case optList:
		return h.list(ctx)
	case optInfo, optGo:
		return h.describe(ctx, &fields{data, true})
	case optExportName:
		return h.exportName(ctx, string(data))
	case optStructuredReply:
		h.structured = true
		return h.reply(repAck, nil)
	case optListMetaContext, optSetMetaContext:
		return h.metaContext(&fields{data, true})
	}
	return h.refuse(repErrUnsup, "unknown option")
}

func (h *handshake) startTLS(ctx context.Context) error {
	switch {
	case h.server.TLS == nil:
		return h.refuse(repErrPolicy, "this server has no certificates")
	case h.secured:
		return h.refuse(repErrInvalid, "TLS is already in use")
	}
	if err := h.reply(repAck, nil); err != nil {
		return err
	}
	conn := tls.Server(h.conn, h.server.TLS)
	h.conn, h.secured = conn, true
	return conn.HandshakeContext(ctx)
}

func (h *handshake) list(ctx context.Context) error {
	names, err := h.server.Exports.List(ctx)
	if err != nil {
		return h.refuse(repErrUnknown, err.Error())
	}
	for _, name := range names {
		if err := h.reply(repServer, append(be.AppendUint32(nil, uint32(len(name))), name...)); err != nil {
			return err
		}
	}
	return h.reply(repAck, nil)
}

// describe answers INFO and GO. It sends the same facts whichever were asked for.
func (h *handshake) describe(ctx context.Context, f *fields) error {
	name := f.string()
	f.bytes(2 * f.number(2)) // the list of facts asked for
	if !f.whole() {
		return h.refuse(repErrInvalid, "the option's lengths do not add up")
	}
	disk, size, err := h.server.Exports.Open(ctx, name)
	if err != nil {
		return h.refuse(repErrUnknown, err.Error())
	}
	if h.option == optGo {
		h.name, h.disk, h.size = name, disk, size
	}
	blockSizes := be.AppendUint16(nil, infoBlockSize)
	for _, block := range []uint32{1, preferredBlock, MaxPayload} {
		blockSizes = be.AppendUint32(blockSizes, block)
	}
	return errors.Join(
		h.reply(repInfo, appendExport(be.AppendUint16(nil, infoExport), size)),
		h.reply(repInfo, blockSizes),
		h.reply(repAck, nil))
}

func (h *handshake) exportName(ctx context.Context, name string) error {
	disk, size, err := h.server.Exports.Open(ctx, name)
	if err != nil {
		return err
	}
	h.name, h.disk, h.size = name, disk, size
	answer := appendExport(nil, size)
	if !h.noZeroes {
		answer = append(answer, make([]byte, 124)...) // reserved by the specification
	}
	_, err = h.conn.Write(answer)
	return err
}

func appendExport(b []byte, size int64) []byte {
	const flags = flagHasFlags | flagSendFlush | flagSendFUA | flagSendTrim | flagSendWriteZeroes | flagCanMultiConn
	return be.AppendUint16(be.AppendUint64(b, uint64(size)), flags)
}

// metaContext answers LIST_META_CONTEXT and SET_META_CONTEXT.
func (h *handshake) metaContext(f *fields) error {
	listing := h.option == optListMetaContext
	if !listing {
		h.statusFor = nil
	}
	name, queries := f.string(), f.number(4)
	matched := listing && queries == 0
	for ; queries > 0 && f.ok; queries-- {
		query := f.string()
		matched = matched || query == allocationContext || listing && query == "base:"
	}
	switch {
	case !f.whole():
		return h.refuse(repErrInvalid, "the option's lengths do not add up")
	case !h.structured:
		return h.refuse(repErrInvalid, "ask for structured replies first")
	case !matched:
		return h.reply(repAck, nil)
	}
	var id uint32
	if !listing {
		id, h.statusFor = allocationContextID, &name
	}
	return errors.Join(
		h.reply(repMetaContext, append(be.AppendUint32(nil, id), allocationContext...)),
		h.reply(repAck, nil))
}

// refuse fails the option. EXPORT_NAME has no error reply, so it ends the connection.
func (h *handshake) refuse(kind optionReply, why string) error {
	if h.option == optExportName {
		return errors.New(why)
	}
	return h.reply(kind, message(why))
}

func (h *handshake) reply(kind optionReply, data []byte) error {
	b := be.AppendUint64(nil, magicOptionReply)
	b = be.AppendUint32(b, uint32(h.option))
	b = be.AppendUint32(b, uint32(kind))
	b = be.AppendUint32(b, uint32(len(data)))
	_, err := h.conn.Write(append(b, data...))
	return err
}

// message makes an error's text fit for the wire.
func message(text string) []byte {
	return []byte(strings.ToValidUTF8(text[:min(len(text), maxMessage)], ""))
}
