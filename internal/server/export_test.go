package server

import (
	"context"
	"time"

	"github.com/tarn-db/tarn/internal/table"
)

// Sweep closes the lanes that have not been used since a time.
func Sweep(ctx context.Context, run table.Runner, unusedSince time.Time) error {
	return (&tables{run: run}).sweep(ctx, unusedSince)
}

// Load returns the open transactions, and the bytes that they hold.
func (s *Server) Load() (transactions int, bytes int64) {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	return s.gate.open, s.gate.memory.Load()
}
