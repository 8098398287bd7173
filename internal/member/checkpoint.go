package member

import (
	"context"
	"fmt"

	"github.com/tarn-db/tarn/internal/sched"
)

func (s *seat) takeCheckpoints(ctx context.Context) error {
	for {
		if err := s.link.Runtime.Wait(ctx, s.log.Due(), sched.Forever); err != nil {
			return err
		}
		if err := s.takeCheckpoint(ctx); err != nil {
			return err
		}
	}
}

func (s *seat) takeCheckpoint(ctx context.Context) error {
	// One at a time: a later one knows nothing of the debts that an earlier one has cut.
	if _, err := s.checkpoint.Acquire(ctx, 1); err != nil {
		return err
	}
	if err := s.cache.Checkpoint(ctx); err != nil {
		s.checkpoint.Close(err)
		return fmt.Errorf("taking a checkpoint: %w", err)
	}
	s.checkpoint.Release(1)
	return nil
}
