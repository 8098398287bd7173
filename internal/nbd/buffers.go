package nbd

import (
	"context"
	"math/bits"
	"sync"
)

// buffers[i] holds buffers of 1<<i bytes.
var buffers [32]sync.Pool

// takeBuffer waits while the connection or the server is at its limit, which
// keeps further requests from being read.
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
