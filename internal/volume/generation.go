package volume

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/codec"
)

// Generation numbers the Raft clusters that have run on a volume. Each cold
// start begins the next one, and so deposes all before it.
type Generation uint32

// Code implements codec.Codable.
func (g *Generation) Code(c *codec.Coder) { codec.Int(c, g) }

// Incarnation names one member, from its join to its end. The upper half is its
// generation, so none is ever used twice. Zero is nobody.
type Incarnation uint64

// Incarnation returns the nth incarnation of g.
func (g Generation) Incarnation(n uint32) Incarnation { return Incarnation(g)<<32 | Incarnation(n) }

// Generation returns the generation that i belongs to.
func (i Incarnation) Generation() Generation { return Generation(i >> 32) }

func (i Incarnation) String() string { return fmt.Sprintf("%d.%d", i.Generation(), uint32(i)) }

// Nonce is a random value that no one else has.
type Nonce [16]byte

// Code implements codec.Codable.
func (n *Nonce) Code(c *codec.Coder) { c.Fixed(n[:]) }

// Each generation has sectors of its own, in a ring, so that a late write from
// the start of an old generation cannot hide a newer one.
func ringOffset(base int64, g Generation) int64 { return base + int64(g%generationRing)*sector }

// Generation returns the newest generation that anyone has tried to begin.
func (v *Volume) Generation() (newest Generation, err error) {
	doors, err := readSectors(v.dev, doorsOffset, generationRing)
	if err != nil {
		return 0, err
	}
	for _, door := range doors {
		var g Generation
		if _, err := decodeRecord(door, doorKind, &g); err != nil {
			return 0, err
		}
		newest = max(newest, g)
	}
	return newest, nil
}

// Begun reports whether anyone has tried to begin generation g.
func (v *Volume) Begun(g Generation) (bool, error) {
	var closedBy Generation
	_, err := readRecord(v.dev, ringOffset(doorsOffset, g), doorKind, &closedBy)
	return closedBy >= g, err
}

// BeginGeneration tries to found generation g. At most one caller wins, and
// perhaps none. This is the splitter from Lamport's "A Fast Mutual Exclusion
// Algorithm": sign, pass the door if it is open, close it, and check the signature.
func (v *Volume) BeginGeneration(g Generation, nonce Nonce) (won bool, err error) {
	signature := ringOffset(candidatesOffset, g)
	if err := flushRecord(v.dev, candidateKind, &nonce, signature); err != nil {
		return false, err
	}
	if closed, err := v.Begun(g); closed || err != nil {
		return false, err
	}
	if err := flushRecord(v.dev, doorKind, &g, ringOffset(doorsOffset, g)); err != nil {
		return false, err
	}
	var last Nonce
	_, err = readRecord(v.dev, signature, candidateKind, &last)
	return last == nonce, err
}
