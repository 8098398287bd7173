// Package codec turns structures into bytes and back.
//
// A structure lists its fields once, in a Code method that serves both
// directions, so its encoder and decoder cannot drift apart. Integers are
// unsigned varints; strings and lists begin with their length.
package codec

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed reports bytes that no encoder wrote.
var ErrMalformed = errors.New("malformed encoding")

// Codable is a structure that can be encoded and decoded.
type Codable interface{ Code(*Coder) }

// Coder appends to a buffer, or consumes one.
type Coder struct {
	buf       []byte
	decoding  bool
	malformed bool
}

// Append returns buf with v's encoding added.
func Append(buf []byte, v Codable) []byte { return new(Coder).Append(buf, v) }

// Append is the function Append on a coder that is used again.
func (c *Coder) Append(buf []byte, v Codable) []byte {
	*c = Coder{buf: buf}
	v.Code(c)
	return c.buf
}

// Decode fills v from the whole of buf. Byte slices in v point into buf.
func Decode(buf []byte, v Codable) error { return new(Coder).Decode(buf, v) }

// Decode is the function Decode on a coder that is used again.
func (c *Coder) Decode(buf []byte, v Codable) error {
	*c = Coder{buf: buf, decoding: true}
	v.Code(c)
	if c.malformed || len(c.buf) > 0 {
		return ErrMalformed
	}
	return nil
}

// Decoding reports the direction.
func (c *Coder) Decoding() bool { return c.decoding }

// Reject makes the decoding fail.
func (c *Coder) Reject() { c.buf, c.malformed = nil, true }

// Integer is any type that Int codes. Negative values are not allowed.
type Integer interface {
	~uint8 | ~uint32 | ~uint64 | ~int | ~int64
}

// Int codes an integer.
func Int[T Integer](c *Coder, v *T) {
	if !c.decoding {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	x, n := binary.Uvarint(c.buf)
	if n <= 0 || uint64(T(x)) != x || T(x) < 0 {
		c.Reject()
		return
	}
	*v, c.buf = T(x), c.buf[n:]
}

// Below codes an integer that must be less than limit.
func Below[T Integer](c *Coder, v *T, limit T) {
	if Int(c, v); c.decoding && *v >= limit {
		*v = 0
		c.Reject()
	}
}

// Flags codes booleans as the bits of one integer, the first lowest.
func (c *Coder) Flags(flags ...*bool) {
	var bits uint64
	for i, f := range flags {
		if *f {
			bits |= 1 << i
		}
	}
	if Below(c, &bits, 1<<len(flags)); c.decoding {
		for i, f := range flags {
			*f = bits&(1<<i) != 0
		}
	}
}

// Fixed codes bytes whose length both sides know.
func (c *Coder) Fixed(b []byte) {
	if c.decoding {
		copy(b, c.take(len(b)))
	} else {
		c.buf = append(c.buf, b...)
	}
}

// Bytes codes a byte slice.
func (c *Coder) Bytes(b *[]byte) {
	n := len(*b)
	if Int(c, &n); c.decoding {
		*b = c.take(n)
	} else {
		c.buf = append(c.buf, *b...)
	}
}

// Text codes a string.
func (c *Coder) Text(s *string) {
	b := []byte(*s)
	if c.Bytes(&b); c.decoding {
		*s = string(b)
	}
}

func (c *Coder) take(n int) []byte {
	if n > len(c.buf) {
		c.Reject()
		return nil
	}
	b := c.buf[:n:n]
	c.buf = c.buf[n:]
	return b
}

// List codes a slice of structures.
func List[T any, P interface {
	*T
	Codable
}](c *Coder, list *[]T) {
	each(c, list, func(c *Coder, v *T) { P(v).Code(c) })
}

// Ints codes a slice of integers.
func Ints[T Integer](c *Coder, list *[]T) { each(c, list, Int[T]) }

func each[T any](c *Coder, list *[]T, code func(*Coder, *T)) {
	n := len(*list)
	Int(c, &n)
	// A decoded list grows as its items prove real, so a false length costs no memory.
	for i := 0; i < n && !c.malformed; i++ {
		if c.decoding {
			*list = append(*list, *new(T))
		}
		code(c, &(*list)[i])
	}
}
