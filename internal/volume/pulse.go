package volume

import "github.com/tarn-db/tarn/internal/codec"

// Pulse is a member's sign of life on the volume. It helps a starting node find
// the cluster; nothing durable depends on it.
type Pulse struct {
	Incarnation Incarnation
	Holder      Holder
	Beat        uint64 // rises with each write
	Serving     bool
	Addr        string
	RaftIndex   uint64 // the end of the node's Raft log, to expose a directory that was rolled back
}

// Code implements codec.Codable.
func (p *Pulse) Code(c *codec.Coder) {
	codec.Int(c, &p.Incarnation)
	p.Holder.Code(c)
	codec.Int(c, &p.Beat)
	c.Flags(&p.Serving)
	c.Text(&p.Addr)
	codec.Int(c, &p.RaftIndex)
}

// WritePulse writes a slot's pulse, without a flush.
func (v *Volume) WritePulse(slot int, p Pulse) error {
	return writeRecord(v.dev, v.Geometry.pulseOffset(slot), pulseKind, &p)
}

// Pulses returns each slot's last pulse, or a zero one.
func (v *Volume) Pulses() ([]Pulse, error) {
	sectors, err := readSectors(v.dev, pulsesOffset, v.Geometry.Slots)
	pulses := make([]Pulse, len(sectors))
	for i := 0; i < len(sectors) && err == nil; i++ {
		_, err = decodeRecord(sectors[i], pulseKind, &pulses[i])
	}
	return pulses, err
}
