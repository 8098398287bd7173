package table

import "bytes"

// bounds are the keys [low, high). An empty high is no bound.
type bounds struct{ low, high []byte }

// target is the place in a tree that a descent looks for: a key, or the gap
// just below a key. The gap below the empty key is the end of the table.
type target struct {
	key   []byte
	below bool
}

// atOrAfter reports whether the target is at or after the start of the keys from low up.
func (t target) atOrAfter(low []byte) bool {
	if t.below {
		return len(t.key) == 0 || bytes.Compare(t.key, low) > 0
	}
	return bytes.Compare(t.key, low) >= 0
}

func (b bounds) contain(t target) bool {
	return t.atOrAfter(b.low) && (len(b.high) == 0 || !t.atOrAfter(b.high))
}
