// Package buffer holds a node's frames and writes dirty pages back.
//
// Three things guard a page, from the outside in. A logical lock (package lock)
// lets a transaction use a record until it ends. A pin keeps the page in its
// frame while somebody waits on it. A latch, held for microseconds and never
// across a wait, lets its holder touch the bytes. The pool's own mutex guards
// only the replacement policy, and is taken last.
//
// Its face is made of internal types: programs use package node.
package buffer

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/replacement"
)

// Limits on the number of frames. A Report of the largest pool must fit in a peer's send queue.
const (
	MinFrames = 4
	MaxFrames = 1 << 23
)

// Frame is room for one page.
type Frame struct {
	Image page.Image

	pinned atomic.Bool
	index  replacement.Frame

	// The pool's mutex guards the rest.
	page     replacement.Page
	occupied bool
	taken    bool // somebody is evicting its page
}

// SetPinned makes the pool pass the frame over, or stop doing so.
func (f *Frame) SetPinned(pinned bool) {
	if f.pinned.Load() != pinned {
		f.pinned.Store(pinned)
	}
}

// Pool is a set of frames, mapped outside the Go heap, and the policy that orders them.
type Pool struct {
	pageSize int

	mu         sync.Mutex
	mappings   [][]byte
	frames     []*Frame
	free       []*Frame
	size       int // the frames that may be in use; fewer than len(frames) after shrinking
	dirty      int
	policy     replacement.Policy
	policyName string
	victim     *Frame
	consider   func(replacement.Frame) bool // made once, to keep Take free of allocation
}

// NewPool maps the frames. Close unmaps them.
func NewPool(frames, pageSize int, policy string) (*Pool, error) {
	p := &Pool{pageSize: pageSize, policyName: policy}
	p.consider = func(i replacement.Frame) bool {
		if f := p.frames[i]; !f.taken && !f.pinned.Load() {
			p.victim = f
		}
		return p.victim == nil
	}
	if err := p.Resize(frames); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Close unmaps the frames. Nobody may touch one afterwards.
func (p *Pool) Close() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, m := range p.mappings {
		err = errors.Join(err, unix.Munmap(m))
	}
	p.mappings = nil
	return err
}

// Resize sets the number of frames. After shrinking, evict while Use shows too many.
func (p *Pool) Resize(frames int) error {
	switch {
	case frames < MinFrames:
		return fmt.Errorf("%w: it has %d frames of %d bytes, and needs at least %d", errs.ErrPoolTooSmall, frames, p.pageSize, MinFrames)
	case frames > MaxFrames:
		return fmt.Errorf("%w: a pool has at most %d frames, not %d", errs.ErrTooLarge, MaxFrames, frames)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if more := frames - len(p.frames); more > 0 {
		memory, err := unix.Mmap(-1, 0, more*p.pageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			return fmt.Errorf("mapping a pool of %d MiB: %w", frames*p.pageSize>>20, err)
		}
		p.mappings = append(p.mappings, memory)
		added := make([]Frame, more)
		for i := range added {
			added[i].Image, added[i].index = memory[i*p.pageSize:(i+1)*p.pageSize:(i+1)*p.pageSize], replacement.Frame(len(p.frames))
			p.frames, p.free = append(p.frames, &added[i]), append(p.free, &added[more-1-i])
		}
	}
	p.size = frames
	p.adviseHugePages()
	return p.rebuildPolicy(p.policyName)
}

// adviseHugePages spares a hit its miss in the TLB. A pool that has shrunk does
// without, since the kernel would fill the holes that Free makes.
func (p *Pool) adviseHugePages() {
	advice := unix.MADV_HUGEPAGE
	if p.size < len(p.frames) {
		advice = unix.MADV_NOHUGEPAGE
	}
	for _, memory := range p.mappings {
		_ = unix.Madvise(memory, advice) // the kernel may have none
	}
}

// SetPolicy changes the policy. The pages stay, in their present order.
func (p *Pool) SetPolicy(name string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.rebuildPolicy(name)
}

func (p *Pool) rebuildPolicy(name string) error {
	policy, err := replacement.New(name, p.size)
	if err != nil {
		return err
	}
	if p.policy != nil {
		for i := range p.policy.Victims {
			policy.Admit(i, p.frames[i].page)
		}
	}
	p.policy, p.policyName = policy, name
	return nil
}

// Use describes how full a pool is.
type Use struct {
	Frames, Used, Dirty int
	Policy              string
}

// Use returns the present figures.
func (p *Pool) Use() Use {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Use{Frames: p.size, Used: p.used(), Dirty: p.dirty, Policy: p.policyName}
}

func (p *Pool) used() int { return len(p.frames) - len(p.free) }

// Take returns an empty frame, or else the best victim and its page, which the
// caller then either Evicts or Keeps. It returns nil if every frame is pinned.
func (p *Pool) Take() (f *Frame, victim page.ID, occupied bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.used() < p.size {
		f, p.free = p.free[len(p.free)-1], p.free[:len(p.free)-1]
		return f, 0, false
	}
	p.victim = nil
	if p.policy.Victims(p.consider); p.victim == nil {
		return nil, 0, false
	}
	p.victim.taken = true
	return p.victim, page.ID(p.victim.page.ID), true
}

// Keep leaves a victim where it was.
func (p *Pool) Keep(f *Frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f.taken = false
}

// Evict empties a victim's frame, which is then the caller's.
func (p *Pool) Evict(f *Frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.policy.Remove(f.index)
	p.markDirty(f, false)
	f.taken, f.occupied = false, false
}

// Admit records the page that the caller has put in its empty frame.
func (p *Pool) Admit(f *Frame, held replacement.Page) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.policy.Admit(f.index, held)
	held.Guest = false // the next policy cannot know whether it has been used since
	p.markDirty(f, held.Dirty)
	f.page, f.occupied = held, true
}

// Free gives an empty frame back, and its memory to the system.
func (p *Pool) Free(f *Frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.mappings != nil {
		_ = unix.Madvise(f.Image, unix.MADV_DONTNEED) // only advice
	}
	p.free = append(p.free, f)
}

// Hit is one access to a page in a frame.
type Hit struct {
	Frame *Frame
	Page  page.ID
}

// Touch tells the policy of accesses, in order. Callers gather their hits, so
// that hits on different cores seldom meet at the pool's mutex.
func (p *Pool) Touch(hits []Hit) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range hits {
		if h.Frame.occupied && h.Frame.page.ID == uint64(h.Page) {
			p.policy.Touch(h.Frame.index)
		}
	}
}

// SetDirty tells the policy whether the page in f is changed, or about to be.
func (p *Pool) SetDirty(f *Frame, dirty bool) {
	p.Tell(f, func(policy replacement.Policy, i replacement.Frame) {
		p.markDirty(f, dirty)
		policy.SetDirty(i, dirty)
	})
}

func (p *Pool) markDirty(f *Frame, dirty bool) {
	if dirty && !f.page.Dirty {
		p.dirty++
	} else if !dirty && f.page.Dirty {
		p.dirty--
	}
	f.page.Dirty = dirty
}

// Custody returns the policy's view of the copy in an occupied frame.
func (p *Pool) Custody(f *Frame) replacement.Custody {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.policy.Custody(f.index)
}

// Room returns how many of a peer's victims the pool would take, up to most.
func (p *Pool) Room(most int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return min(max(p.size-p.used(), 0)+p.policy.Room(most), most)
}

// Hottest returns the pages that the policy would evict last, at most that many, the very last at the end.
func (p *Pool) Hottest(most int) (pages []page.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := range p.policy.Victims {
		pages = append(pages, page.ID(p.frames[i].page.ID))
	}
	return pages[max(len(pages)-most, 0):]
}

// Tell passes any other event about an occupied frame to the policy.
func (p *Pool) Tell(f *Frame, event func(replacement.Policy, replacement.Frame)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	event(p.policy, f.index)
}
