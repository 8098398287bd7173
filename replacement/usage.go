package replacement

// tick is adaptive's clock, which counts uses. Only differences matter, so it may wrap.
type tick uint32

// usage is a count of uses that fades.
type usage struct {
	count float32
	at    tick // the last use
}

// add counts a use at now. The count so far halves if halfLife ticks have passed.
func (u *usage) add(now tick, halfLife float32) {
	u.count = u.count*halfLife/(halfLife+float32(now-u.at)) + 1
	u.at = now
}
