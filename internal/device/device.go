// Package device reads and writes the shared disk. No other package touches it.
package device

import "unsafe"

// Sector is the alignment of every offset, length and buffer.
const Sector = 4096

// Device is a disk that other hosts may read and write at the same time. Its
// methods are safe for concurrent use, and transfer everything or fail.
type Device interface {
	// Read sees every write that has completed, from any host.
	Read(p []byte, off int64) error
	// Write may be lost or torn at 512 bytes until a Sync that began after it returns.
	Write(p []byte, off int64) error
	// Sync makes the completed writes durable.
	Sync() error
	// Size returns the present length in bytes.
	Size() (int64, error)
}

// Buffer returns n zero bytes, aligned for direct I/O.
func Buffer(n int) []byte {
	if b := make([]byte, n); misalignment(b) == 0 {
		return b
	}
	b := make([]byte, n+Sector)
	skip := (Sector - misalignment(b)) % Sector
	return b[skip : skip+n : skip+n]
}

func misalignment(b []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(b))) % Sector)
}
