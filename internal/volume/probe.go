package volume

func probeOffset(n Nonce) int64 { return probesOffset + int64(n[0]%probeRing)*sector }

// WriteProbe puts n in a scratch sector, for another host to look for. Another
// probe may overwrite it.
func (v *Volume) WriteProbe(n Nonce) error { return flushRecord(v.dev, probeKind, &n, probeOffset(n)) }

// HasProbe reports whether this host sees n.
func (v *Volume) HasProbe(n Nonce) (bool, error) {
	var seen Nonce
	found, err := readRecord(v.dev, probeOffset(n), probeKind, &seen)
	return found && seen == n, err
}
