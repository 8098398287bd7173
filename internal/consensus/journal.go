package consensus

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"
	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/device"
)

const (
	journalName = "log.db"
	// growthStep is how far the file is filled with zeros ahead of its records.
	// A flush within them changes no metadata, so it does not wait for the file system's own log.
	growthStep = 256 << 10
)

// journal keeps Raft's entries and settings in one append-only file, at one
// flush an append. Deleting entries writes a new file. It is for one goroutine at a time.
type journal struct {
	path      string
	file      *os.File
	sync      func(*os.File) error
	end, size int64 // of the records, and of the zeros after them
	buf       []byte

	entries     map[uint64]extent // by index
	first, last uint64
	settings    map[string][]byte

	// Entries are read in order, and one record can hold hundreds.
	lastRead  []entry
	lastPlace extent
}

// extent is a record's place in the file.
type extent struct{ at, size int64 }

func emptyJournal(path string, sync func(*os.File) error) *journal {
	return &journal{path: path, sync: sync, entries: map[uint64]extent{}, settings: map[string][]byte{}}
}

// openJournal reads the journal in dir, or starts one.
func openJournal(dir string) (*journal, error) {
	j := emptyJournal(filepath.Join(dir, journalName), syncData)
	data, err := os.ReadFile(j.path)
	if err == nil {
		err = readRecords(data, j.note)
	}
	if err == nil {
		j.file, err = os.Open(j.path)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", j.path, err)
	}
	// Writing it anew leaves a torn tail behind.
	if err := j.rewrite(func(uint64) bool { return true }); err != nil {
		return nil, errors.Join(err, j.close())
	}
	return j, nil
}

func (j *journal) close() error {
	if j.file == nil {
		return nil
	}
	return j.file.Close()
}

// note takes in a record that the file holds.
func (j *journal) note(r *record, place extent) {
	for _, s := range r.settings {
		j.settings[s.key] = slices.Clone(s.value)
	}
	for _, e := range r.entries {
		j.entries[e.Index] = place
		j.first, j.last = min(cmp.Or(j.first, e.Index), e.Index), max(j.last, e.Index)
	}
}

// append adds a record durably.
func (j *journal) append(r *record) error {
	if err := j.write(r); err != nil {
		return err
	}
	return j.flush()
}

func (j *journal) write(r *record) error {
	j.buf = r.encode(j.buf[:0], j.end)
	place := extent{j.end, int64(len(j.buf))}
	if j.end += place.size; j.end > j.size {
		j.buf, j.size = append(j.buf, make([]byte, growthStep)...), j.end+growthStep
	}
	if _, err := j.file.WriteAt(j.buf, place.at); err != nil {
		return err
	}
	j.note(r, place)
	return nil
}

func (j *journal) flush() error { return j.sync(j.file) }

func syncData(f *os.File) error { return os.NewSyscallError("fdatasync", unix.Fdatasync(int(f.Fd()))) }

func (j *journal) read(place extent) (*record, error) {
	data := make([]byte, place.size)
	if _, err := j.file.ReadAt(data, place.at); err != nil {
		return nil, err
	}
	if r, _ := decodeRecord(data, place.at); r != nil {
		return r, nil
	}
	return nil, fmt.Errorf("%s: %w at byte %d", j.path, errDamaged, place.at)
}

func (j *journal) entry(index uint64) (raft.Log, error) {
	place, found := j.entries[index]
	if !found {
		return raft.Log{}, raft.ErrLogNotFound
	}
	if j.lastPlace != place {
		r, err := j.read(place)
		if err != nil {
			return raft.Log{}, err
		}
		j.lastRead, j.lastPlace = r.entries, place
	}
	return raft.Log(j.lastRead[index-j.lastRead[0].Index]), nil
}

// rewrite replaces the file by one with the settings and the entries to keep.
func (j *journal) rewrite(keep func(index uint64) bool) (err error) {
	next := emptyJournal(j.path, j.sync)
	if next.file, err = os.OpenFile(j.path+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return err
	}
	if err = j.copyTo(next, keep); err == nil {
		err = os.Rename(next.file.Name(), j.path)
	}
	if err != nil {
		return errors.Join(err, next.close())
	}
	if old := j.file; old != nil {
		go old.Close() // freeing its blocks can take a while
	}
	*j = *next
	return device.SyncPath(filepath.Dir(j.path))
}

func (j *journal) copyTo(next *journal, keep func(index uint64) bool) error {
	if err := next.write(&record{settings: listSettings(j.settings)}); err != nil {
		return err
	}
	for _, index := range slices.Sorted(maps.Keys(j.entries)) {
		if !keep(index) {
			continue
		}
		e, err := j.entry(index)
		if err == nil {
			err = next.write(&record{entries: []entry{entry(e)}})
		}
		if err != nil {
			return err
		}
	}
	return next.flush()
}
