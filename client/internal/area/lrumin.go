package area

// chooseVictims makes entries, least recently used first, fit in room bytes
// and maxCount with a newcomer's size to spare. It reports false if the pinned
// ones alone do not.
//
// The order is LRU-MIN's: first those at least as large as the newcomer, then
// those of half its size, and so on, which spares many small copies at the
// cost of one large one.
func chooseVictims(entries []entry, newcomer, room int64, maxCount int) (victims []entry, ok bool) {
	room -= newcomer
	for _, e := range entries {
		room -= e.Size
	}
	fits := func() bool { return room >= 0 && len(entries)-len(victims) <= maxCount }
	taken := make([]bool, len(entries))
	for threshold := newcomer; !fits(); threshold /= 2 {
		for i, e := range entries {
			if !fits() && !taken[i] && !e.Pinned && e.Size >= threshold {
				taken[i], victims, room = true, append(victims, e), room+e.Size
			}
		}
		if threshold == 0 {
			break
		}
	}
	return victims, fits()
}
