package device

import "sync/atomic"

// OpKind tells reads, writes and syncs apart.
type OpKind uint8

// The kinds of operation.
const (
	OpRead OpKind = iota
	OpWrite
	OpSync
)

// Op is an operation that is about to start.
type Op struct {
	Kind   OpKind
	Offset int64
	Length int
}

// Fault runs before an operation. It may block, to slow or hang the device,
// and an error fails the operation undone.
type Fault func(Op) error

// Faulty is a Device whose operations can be delayed or failed, so that the
// code above needs no branches for tests.
type Faulty struct {
	Device
	fault atomic.Pointer[Fault]
}

// NewFaulty wraps dev, with no fault yet.
func NewFaulty(dev Device) *Faulty { return &Faulty{Device: dev} }

// Inject replaces the fault; nil heals the device.
func (f *Faulty) Inject(fault Fault) { f.fault.Store(&fault) }

// Read implements Device.
func (f *Faulty) Read(p []byte, off int64) error {
	if err := f.before(Op{OpRead, off, len(p)}); err != nil {
		return err
	}
	return f.Device.Read(p, off)
}

// Write implements Device.
func (f *Faulty) Write(p []byte, off int64) error {
	if err := f.before(Op{OpWrite, off, len(p)}); err != nil {
		return err
	}
	return f.Device.Write(p, off)
}

// Sync implements Device.
func (f *Faulty) Sync() error {
	if err := f.before(Op{Kind: OpSync}); err != nil {
		return err
	}
	return f.Device.Sync()
}

func (f *Faulty) before(op Op) error {
	if fault := f.fault.Load(); fault != nil && *fault != nil {
		return (*fault)(op)
	}
	return nil
}
