package lock

import "slices"

// Victim looks for a cycle of waits through start, and returns its youngest
// transaction (C1).
func Victim(start Txn, waitsFor func(Txn) []Txn) (victim Txn, found bool) {
	visited := map[Txn]bool{start: true}
	var search func(path []Txn) bool
	search = func(path []Txn) bool {
		for _, next := range waitsFor(path[len(path)-1]) {
			if next == start {
				victim = slices.Max(path)
				return true
			}
			if !visited[next] {
				visited[next] = true
				if search(append(path, next)) {
					return true
				}
			}
		}
		return false
	}
	found = search([]Txn{start})
	return victim, found
}
