package leader

import (
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/wire"
)

func (l *Leader) lock(slot int, m *wire.Lock) {
	if m.Txn.Slot() != slot {
		return
	}
	p := l.page(m.Page)
	p.locks = append(p.locks, lock.Request[ask]{Lock: lock.Lock(m.Held), Note: ask{m.Serial, m.Want}})
	l.advance(p)
	if p.locks.Waiting(m.Txn) {
		l.beginWait(m.Txn, p)
	}
}

func (l *Leader) unlock(slot int, m *wire.Unlock) {
	p := l.page(m.Page)
	l.raise(p, slot, m.LSN)
	p.locks.Remove(func(r *lock.Request[ask]) bool { return r.Txn == m.Txn })
	l.advance(p)
}

func (l *Leader) recalled(slot int, m *wire.Recalled) {
	p := l.page(m.Page)
	l.merge(p, slot, &m.Holding)
	if held := p.leaseOf(slot); held != nil && m.Lease != lock.None {
		held.mode, held.recalling = m.Lease, false
	} else {
		p.endLease(slot)
	}
	l.advance(p)
	if len(m.Locks) > 0 {
		l.breakDeadlocksAt(p)
	}
}

func (l *Leader) drop(slot int, m *wire.Drop) {
	p := l.page(m.Page)
	l.raise(p, slot, m.LSN)
	l.noteCopy(p, slot, false)
	// The Drop may have crossed a newer grant, or a Recall, which gets its own answer.
	if held := p.leaseOf(slot); held != nil && held.serial == m.LeaseSerial && !held.recalling {
		p.endLease(slot)
	}
	l.advance(p)
}

// grantLocks serves the queue in order (C7), once no lease can hide a conflicting lock.
func (l *Leader) grantLocks(p *pageState) {
	if l.recallLeases(p) {
		return
	}
	for i := 0; i < len(p.locks); i++ {
		switch r := &p.locks[i]; {
		case r.Granted:
		case l.decide(p, i):
			p.locks = slices.Delete(p.locks, i, i+1)
			i--
		case r.Granted && p.locks[:i].Waiting(r.Txn):
			i = -1 // as a holder, it may now pass the waiters ahead of its earlier request
		}
	}
}

// decide answers request i if it need not wait, and reports whether it leaves the table.
func (l *Leader) decide(p *pageState, i int) (gone bool) {
	switch r := &p.locks[i]; {
	case r.When == lock.Later: // nobody waits for an answer, or needs the page yet
		r.Granted = true
		return false
	case p.locks.Refuses(i):
		refusal := &wire.Grant{Serial: r.Note.serial, Refused: true}
		refusal.Page = p.id
		l.send(r.Txn.Slot(), refusal)
		return true
	default:
		return p.locks.Grantable(i) && l.grant(p, r)
	}
}

// recallLeases reports whether some waiter conflicts with another member's lease.
func (l *Leader) recallLeases(p *pageState) (pending bool) {
	for i := range p.leases {
		held := &p.leases[i]
		wanted := lock.None
		for j := range p.locks {
			if r := &p.locks[j]; !r.Granted && r.Txn.Slot() != held.slot {
				wanted = max(wanted, r.Mode)
			}
		}
		if !wanted.Conflicts(held.mode) {
			continue
		}
		if pending = true; !held.recalling {
			held.recalling, p.contended = true, true
			recall := &wire.Recall{Page: p.id}
			if wanted == lock.Read {
				recall.Keep = lock.Read
			}
			l.send(held.slot, recall)
			l.churn.count(p.id)
		}
	}
	return pending
}

// grant answers one request, and reports whether a lease has taken the lock's place.
func (l *Leader) grant(p *pageState, r *lock.Request[ask]) (leased bool) {
	slot, want := r.Txn.Slot(), r.Note.want
	r.Granted = true
	g := &wire.Grant{Serial: r.Note.serial, Lease: l.leaseFor(p, slot, r.Mode)}
	if p.contended = false; g.Lease != lock.None {
		g.LeaseSerial = wire.Serial(l.nextSerial())
		p.endLease(slot)
		p.leases = append(p.leases, lease{slot: slot, serial: g.LeaseSerial, mode: g.Lease})
	}
	g.Supply = l.supply(p, slot, want, r.Mode == lock.Write, false)
	if r.Mode == lock.Write {
		// With the supply it has this version, so the owner need send only a later one.
		g.Claimed = l.claim(p, slot, wire.Want{Have: max(want.Have, p.version.LSN), Cached: true, Local: want.Local})
	}
	l.send(slot, g)
	return g.Lease != lock.None
}

// leaseFor returns the lease to give with a lock: one that covers it, or none.
func (l *Leader) leaseFor(p *pageState, slot int, mode lock.Mode) lock.Mode {
	own := p.leaseOf(slot)
	if !l.dir.Settings.LockCaching || own != nil && own.recalling {
		return lock.None
	}
	others := lock.None
	for i := range p.locks {
		if p.locks[i].Txn.Slot() != slot {
			others = max(others, p.locks[i].Mode)
		}
	}
	for _, held := range p.leases {
		if held.slot != slot {
			others = max(others, held.mode)
		}
	}
	tenure, owned := l.dir.Owners[p.id]
	foreign := owned && tenure.Slot != slot
	switch {
	case mode.Conflicts(others):
		return lock.None
	case own != nil && own.mode.Covers(mode):
		return own.mode
	case p.contended && foreign:
		return lock.None // its owner would only have to recall it in turn
	case others == lock.None && !foreign && p.copies&^wire.Only(slot) == 0:
		return lock.Write // nobody else shows any interest, so save the upgrade
	}
	return mode
}
