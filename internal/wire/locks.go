package wire

import (
	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
)

// Serial tells one request, or one grant of a lease, from earlier ones for the same page.
type Serial uint64

// Lock asks for a logical lock and, with it, the page. A Write lock asks for ownership too.
type Lock struct {
	Page   page.ID
	Serial Serial
	Held
	Want Want
}

func (m *Lock) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Serial)
	m.Held.Code(c)
	m.Want.Code(c)
}

// Held is a logical lock on the wire.
type Held struct {
	Txn    lock.Txn
	Record lock.Record
	Mode   lock.Mode
	When   lock.When
}

func (m *Held) Code(c *codec.Coder) {
	codec.Int(c, &m.Txn)
	codec.Int(c, &m.Record)
	codec.Below(c, &m.Mode, lock.Modes)
	codec.Below(c, &m.When, lock.Whens)
}

// Grant answers Lock, unless that is for Later. With a lease that covers it, the lock stays the member's own affair.
type Grant struct {
	Supply
	Serial      Serial
	Lease       lock.Mode
	LeaseSerial Serial
	Claimed     bool // an Owned will follow
	Refused     bool // nothing is granted: the read was done already, and has a writer in its way
}

func (m *Grant) Code(c *codec.Coder) {
	m.Supply.Code(c)
	codec.Int(c, &m.Serial)
	codec.Below(c, &m.Lease, lock.Modes)
	codec.Int(c, &m.LeaseSerial)
	c.Flags(&m.Claimed, &m.Refused)
}

// Unlock ends a transaction's locks and requests on a page, and reports what it committed.
type Unlock struct {
	Page page.ID
	Txn  lock.Txn
	LSN  page.LSN
}

func (m *Unlock) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Txn)
	codec.Int(c, &m.LSN)
}

// Recall asks a member to cut its lease down to Keep.
type Recall struct {
	Page page.ID
	Keep lock.Mode
}

func (m *Recall) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Below(c, &m.Keep, lock.Modes)
}

// Recalled answers Recall. Its locks are those that the lease no longer covers.
type Recalled struct {
	Holding
}

func (m *Recalled) Code(c *codec.Coder) { m.Holding.Code(c) }

// Holding is what a member holds of one page.
type Holding struct {
	Page   page.ID
	LSN    page.LSN
	Lease  lock.Mode
	Epoch  Epoch // of its ownership, if any
	Locks  []Held
	Newest bool // no later version has been committed
	Cached bool // it can supply that version
}

func (m *Holding) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.LSN)
	codec.Below(c, &m.Lease, lock.Modes)
	codec.Int(c, &m.Epoch)
	codec.List(c, &m.Locks)
	c.Flags(&m.Newest, &m.Cached)
}

// Drop says that a member has forgotten a page: its copy, and the lease with that serial.
type Drop struct {
	Page        page.ID
	LSN         page.LSN
	LeaseSerial Serial
}

func (m *Drop) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.LSN)
	codec.Int(c, &m.LeaseSerial)
}

// Waits tells the leader whom a transaction waits for on its own node.
type Waits struct {
	Txn      lock.Txn
	Blockers []lock.Txn
}

func (m *Waits) Code(c *codec.Coder) {
	codec.Int(c, &m.Txn)
	codec.Ints(c, &m.Blockers)
}

// Queued tells a transaction whom it waits for: a lock's holder, or else only a slot.
type Queued struct {
	Txn    lock.Txn
	Holder lock.Txn
}

func (m *Queued) Code(c *codec.Coder) {
	codec.Int(c, &m.Txn)
	codec.Int(c, &m.Holder)
}

// Abort names the victim of a deadlock.
type Abort struct {
	Txn lock.Txn
}

func (m *Abort) Code(c *codec.Coder) { codec.Int(c, &m.Txn) }
