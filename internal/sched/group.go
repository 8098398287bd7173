package sched

import (
	"context"
	"sync/atomic"
)

// Group is a set of tasks that stop together. Start them all before Stop.
type Group struct {
	rt      Runtime
	ctx     context.Context
	cancel  context.CancelCauseFunc
	running atomic.Int64
	ended   Bell
}

// NewGroup returns a group whose tasks also stop when parent ends.
func NewGroup(parent context.Context, rt Runtime) *Group {
	g := &Group{rt: rt, ended: NewBell()}
	g.ctx, g.cancel = context.WithCancelCause(parent)
	return g
}

// Go starts a task.
func (g *Group) Go(task func(context.Context)) {
	g.running.Add(1)
	g.rt.Go(func() {
		task(g.ctx)
		g.running.Add(-1)
		g.ended.Ring()
	})
}

// Stop ends the tasks' context with cause, and waits for them while ctx lasts.
func (g *Group) Stop(ctx context.Context, cause error) (err error) {
	g.cancel(cause)
	for g.running.Load() > 0 && err == nil {
		err = g.rt.Wait(ctx, g.ended, Forever)
	}
	return err
}
