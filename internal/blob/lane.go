package blob

import (
	"context"

	"github.com/tarn-db/tarn/internal/sched"
)

// lanes is how many transactions a Put or Get keeps in flight, each with a
// buffer of one step. That is all the memory that it needs.
const lanes = 3

// task is work in the background. Waiting for one that never started returns at once.
type task struct {
	done chan struct{}
	err  error
}

func (t *task) start(rt sched.Runtime, work func() error) {
	t.done = make(chan struct{})
	rt.Go(func() {
		t.err = work()
		close(t.done)
	})
}

func (t *task) wait(rt sched.Runtime) error {
	if t.done != nil {
		_ = rt.Wait(context.Background(), t.done, sched.Forever) // cannot fail
	}
	return t.err
}

// lane is a buffer, and the task that may be using it.
type lane struct {
	task
	bytes []byte
}

// resize makes room for n bytes, and need not keep the old ones.
func (l *lane) resize(n int64) []byte {
	if int64(cap(l.bytes)) < n {
		l.bytes = make([]byte, n)
	}
	l.bytes = l.bytes[:n]
	return l.bytes
}
