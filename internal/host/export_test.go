package host

var CheckExpendable = checkExpendable

// Exports is what the node's NBD server serves.
func Exports(h *Host) exports { return exports{h} }
