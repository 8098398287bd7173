package lock

import "slices"

// When says how a lock relates to its access. The two unusual kinds are those of
// deferred locking (Kwon, 2000), for clients that use cached rows first and ask
// afterwards. With Now, they make up its table:
//
//	in the queue \ asked   Read, Now   Read, Done                  Write, Later   Write, Now
//	Read                   grant       grant                       run on         wait
//	Write, Later           wait        grant if older, else refuse run on         wait, if behind it
//	Write, Now             wait        refuse                      run on         wait
//
// A Write for Later protects nothing, and a Write for Now is the paper's commit
// lock. So these rules choose who waits and who aborts, and serializability does
// not rest on them.
type When uint8

const (
	// Now is an ordinary lock, which is taken before the access.
	Now When = iota
	// Done is a Read of a record that the transaction has already used. Waiting
	// for a writer would only prove that use stale.
	Done
	// Later is a Write that only keeps a place in the queue for the real one.
	Later
	// Whens is the number of kinds.
	Whens
)

// Refuses reports whether request i must abort its transaction instead of waiting.
func (q Queue[Note]) Refuses(i int) bool {
	asked := q[i].Lock
	return asked.When == Done && slices.ContainsFunc(q, func(r Request[Note]) bool {
		return r.conflicts(asked) && r.Record == asked.Record && (r.When != Later || r.Txn < asked.Txn)
	})
}

// behindIntent reports whether request i must wait for the Later lock at j. A
// transaction's own Later lock on the record is its place; any other lock that
// it has there lets it pass, since the intended write has to wait for that.
func (q Queue[Note]) behindIntent(i, j int) bool {
	asked := q[i].Lock
	if asked.When == Done || asked.Record != q[j].Record || i < j {
		return false
	}
	for k := range q {
		own := &q[k]
		if own.Txn != asked.Txn || k == i {
			continue
		}
		placeAhead := own.When == Later && own.Record == asked.Record && k < j
		holdsRecord := own.When != Later && own.Granted && (own.Record == asked.Record || own.Record == Whole)
		if placeAhead || holdsRecord {
			return false
		}
	}
	return true
}
